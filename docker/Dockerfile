FROM dolfinx/dolfinx:v0.11.0

COPY pyproject.toml README.md LICENSE /opt/amfem/
COPY dolfinx_amfem /opt/amfem/dolfinx_amfem
COPY demos /opt/amfem/demos
# No extra: the image has DOLFINx and petsc4py already.
RUN python3 -m pip install --no-cache-dir /opt/amfem

ENV OMP_NUM_THREADS=1 MPLBACKEND=agg
WORKDIR /run/amfem
CMD ["python3", "/opt/amfem/demos/demo_channel.py"]
