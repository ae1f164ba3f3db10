# conda env create --file environment.yml
# A test keeps these bounds equal to those of pyproject.toml.
name: pfcore
channels:
  - conda-forge
  - bioconda
  - nodefaults
dependencies:
  - python>=3.11,<3.15
  - bokeh>=3.6
  - cloudpickle>=3.1
  - cryptography>=43
  - dask-core>=2025.9
  - dask-jobqueue>=0.9
  - distributed>=2025.9
  - google-crc32c>=1.6
  - jinja2>=3.1.4
  - llvmlite>=0.45
  - matplotlib-base>=3.10
  - numcodecs>=0.16
  - numpy>=2.1
  - openpyxl>=3.1.5
  - pandas>=2.2.3
  - psutil>=6
  - pydantic>=2.12
  - pydantic-core>=2.41.1
  - pyyaml>=6.0.2
  - rich>=13.9
  - scipy>=1.15
  - snakemake-minimal>=9.13
  - xarray>=2025.9
  - zarr>=3.1.3
  - pip
  - pip:
      - --editable .
