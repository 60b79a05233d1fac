# From the project's root: docker build -f docker/cpu.Dockerfile -t gpuice:cpu .
FROM python:3.12-bookworm AS build
COPY . /src
RUN /src/docker/install.sh /opt/gpuice

FROM python:3.12-slim-bookworm
COPY --from=build /opt/gpuice /opt/gpuice
RUN useradd --create-home --uid 10001 gpuice && install -d -o gpuice /data
ENV PATH=/opt/gpuice/bin:$PATH MPLCONFIGDIR=/tmp/matplotlib
USER 10001
WORKDIR /data
ENTRYPOINT ["gpuice"]
CMD ["--help"]
