# Build from the repository's root: docker build -f deploy/Dockerfile -t genie-mesh .
FROM python:3.11.13-slim-bookworm AS build
COPY . /src
RUN python -m venv /opt/genie \
  && /opt/genie/bin/pip install --no-cache-dir --constraint /src/constraints.txt '/src[mcp,nats,postgres]'

FROM python:3.11.13-slim-bookworm
RUN useradd --uid 10001 --no-create-home genie && install -d -o genie -m 0700 /data
COPY --from=build /opt/genie /opt/genie
ENV PATH=/opt/genie/bin:$PATH GENIE_DATA_DIR=/data
USER 10001
WORKDIR /data
VOLUME /data
EXPOSE 8080 9464
HEALTHCHECK --interval=10s --timeout=3s --start-period=10s \
  CMD ["python", "-c", "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8080/readyz')"]
ENTRYPOINT ["genie"]
CMD ["serve", "--host", "0.0.0.0"]
