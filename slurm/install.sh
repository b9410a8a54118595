#!/usr/bin/env bash
# Installs gpmpi into a new virtual environment, against the site's own MPI and parallel HDF5.
#
#     module load python openmpi hdf5-parallel      # the names are your site's
#     HDF5_DIR=/where/it/is slurm/install.sh ~/gpmpi-env
#
# On Debian, give HDF5_PKGCONFIG_NAME=hdf5-openmpi in place of HDF5_DIR. With neither, you get the
# ordinary h5py, and one rank writes the result. Load the same modules in your batch scripts.
set -euo pipefail

environment=${1:?name the folder for the new environment}
checkout=$(cd "$(dirname "$0")/.." && pwd)

"${PYTHON:-python3}" -m venv "$environment"
pip=("$environment/bin/pip" --quiet)

# Not the mpich extra: it would hide the site's MPI. mpi4py finds that library when it is imported.
"${pip[@]}" install numpy mpi4py

if [[ -n ${HDF5_DIR:-}${HDF5_PKGCONFIG_NAME:-} ]]; then
    # Without build isolation, h5py is built against the very NumPy and mpi4py that it will run with.
    "${pip[@]}" install 'Cython<4' 'setuptools>=77' wheel pkgconfig packaging
    CC=${MPICC:-mpicc} HDF5_MPI=ON CFLAGS=${CFLAGS:--O1 -g0} \
        "${pip[@]}" install --no-build-isolation --no-binary=h5py --no-deps --force-reinstall h5py
fi

"${pip[@]}" install --editable "$checkout"
