# From the project's root: docker build -f docker/cuda.Dockerfile -t gpuice:cuda .
# For a CUDA 12 driver, or a GPU older than Turing, add --build-arg CUDA=12.9.1. Docker starts such an
# image on a GeForce only if nvidia-smi shows 12.9 or later; with an older driver, run it with
# --env NVIDIA_DISABLE_REQUIRE=1, or install the cuda12 extra without a container.
# Ubuntu withdraws superseded package versions, so pinning them would break the build.
# hadolint global ignore=DL3008
ARG CUDA=13.0.2

FROM nvidia/cuda:${CUDA}-runtime-ubuntu24.04 AS base
ARG DEBIAN_FRONTEND=noninteractive
RUN apt-get update \
    && apt-get install -y --no-install-recommends python3 \
    && rm -rf /var/lib/apt/lists/*

FROM base AS build
ARG CUDA
ARG DEBIAN_FRONTEND=noninteractive
RUN apt-get update \
    && apt-get install -y --no-install-recommends g++ python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*
COPY . /src
RUN /src/docker/install.sh /opt/gpuice "$CUDA"

FROM base
COPY --from=build /opt/gpuice /opt/gpuice
RUN useradd --create-home --uid 10001 gpuice && install -d -o gpuice /data
ENV PATH=/opt/gpuice/bin:$PATH MPLCONFIGDIR=/tmp/matplotlib CUPY_CACHE_DIR=/tmp/cupy
USER 10001
WORKDIR /data
ENTRYPOINT ["gpuice"]
CMD ["--help"]
