FROM python:3.11-slim AS build
COPY . /source
RUN python -m venv /opt/etvbf \
 && /opt/etvbf/bin/pip install --no-cache-dir /source \
 && /opt/etvbf/bin/pip uninstall --yes pip setuptools \
 && find /opt/etvbf -type d -name tests -prune -exec rm -rf {} +

FROM python:3.11-slim
COPY --from=build /opt/etvbf /opt/etvbf
RUN useradd --create-home --uid 1000 etvbf
USER etvbf
WORKDIR /home/etvbf
ENV PATH=/opt/etvbf/bin:$PATH \
    NUMBA_CACHE_DIR=/home/etvbf/kernels
# Compiles the kernels, and Matplotlib's font list, into the image.
RUN etvbf sweep --vary filter.name=etvbf,clset-kf,vbakf,vbakf-ggm,imm --set link.loss=0.01 --trials 1 --out warm \
 && rm -r warm
ENTRYPOINT ["etvbf"]
