# The dependencies of pyproject.toml, for conda; a test keeps the two lists equal.
#   conda env create -f environment.yml && conda activate thbcore && pip install --no-deps .
name: thbcore
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - pip
  - packaging<26 # which Snakemake needs, and pip must not replace
  - defusedxml>=0.7.1
  - h5py>=3.11
  - jinja2>=3.1
  - latex2mathml>=3.77
  - matplotlib>=3.9
  - meshio>=5.3.5
  - numba>=0.61.2
  - numpy>=2.2
  - pandas>=2.2.2
  - plotly>=6.0
  - psutil>=5.9.4
  - pydantic>=2.11
  - pypdfium2>=4.30
  - pyyaml>=6.0
  - scipy>=1.14.1
  - pip: # conda-forge does not have these
      - snakemake[reports]>=9.14.0,<10
      - snakemake-executor-plugin-slurm>=2.8
