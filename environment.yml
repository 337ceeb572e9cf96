# The dependencies of pyproject.toml, for conda; a test keeps the two lists equal.
#   conda env create -f environment.yml && conda activate thbcore && pip install --no-deps .
name: thbcore
channels:
  - conda-forge
  - bioconda
dependencies:
  - python>=3.11
  - pip
  - defusedxml>=0.7
  - h5py>=3.11
  - jinja2>=3.1
  - latex2mathml>=3.77
  - matplotlib>=3.9
  - meshio>=5.3.5
  - numba>=0.61
  - numpy>=2.2
  - pandas>=2.2
  - plotly>=6.0
  - psutil>=5.9
  - pydantic>=2.8
  - pyyaml>=6.0
  - scipy>=1.14
  - snakemake>=9.27,<10
  - snakemake-executor-plugin-slurm>=2.8
