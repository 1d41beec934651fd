# The demos, ready to run. Build from the root of the checkout; `make check-image` builds and tests.
ARG BASE=debian:trixie-slim

# On DOLFINx's own image, with --target dolfinx.
FROM docker.io/dolfinx/dolfinx:v0.11.0 AS dolfinx

COPY pyproject.toml README.md LICENSE /opt/amfem/
COPY dolfinx_amfem /opt/amfem/dolfinx_amfem
COPY demos docker/run-demos /opt/amfem/demos/
# Without [wheels]: the image has DOLFINx and petsc4py already.
RUN python3 -m pip install --no-cache-dir "/opt/amfem[pyvista]"

ENV OMP_NUM_THREADS=1 MPLBACKEND=agg
WORKDIR /home/amfem
CMD ["python3", "/opt/amfem/demos/demo_channel.py"]

# The default: Debian, with DOLFINx from PyPI.
FROM ${BASE} AS wheels

# The compiler stays, for new forms. Gmsh links the X libraries, and PyVista draws through EGL.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates gcc python3-dev python3-venv \
        libegl1 libgl1 libglu1-mesa libxcursor1 libxft2 libxinerama1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 amfem \
    && chmod a+rx /home/amfem \
    && install --directory --owner amfem /var/cache/amfem /home/amfem/output

ENV PATH=/opt/venv/bin:$PATH
COPY pyproject.toml constraints.txt README.md LICENSE /opt/amfem/
COPY dolfinx_amfem /opt/amfem/dolfinx_amfem
# The optional secret holds the certificates that pip needs behind a proxy.
RUN --mount=type=secret,id=certificates \
    if [ -s /run/secrets/certificates ]; then export PIP_CERT=/run/secrets/certificates; fi \
    && python3 -m venv /opt/venv \
    && pip install --no-cache-dir --constraint /opt/amfem/constraints.txt \
        "/opt/amfem[wheels,pyvista]" gmsh

# The caches lie outside the home, so that they also serve a container run with --user.
ENV OMP_NUM_THREADS=1 MPLBACKEND=agg MPLCONFIGDIR=/tmp/matplotlib XDG_CACHE_HOME=/var/cache/amfem
COPY demos docker/run-demos /opt/amfem/demos/
USER amfem
WORKDIR /home/amfem
# Running a demo compiles its forms. An empty PRECOMPILE stands for all demos.
ARG PRECOMPILE=
RUN /opt/amfem/demos/run-demos $PRECOMPILE \
    && rm -rf output/* "$MPLCONFIGDIR" \
    && chmod -R a+rX "$XDG_CACHE_HOME"
CMD ["python3", "/opt/amfem/demos/demo_channel.py"]
