"""The state in one basis: at the start, in time, at long times and in equilibrium."""
