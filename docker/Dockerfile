# From the repository's root: docker build -f docker/Dockerfile -t search-sidecar .
FROM python:3.11-slim AS build
COPY . /src
RUN python -m venv /opt/sidecar && /opt/sidecar/bin/pip install --no-cache-dir '/src[aws,redis]'

FROM python:3.11-slim
COPY --from=build /opt/sidecar /opt/sidecar
ENV PATH=/opt/sidecar/bin:$PATH SIDECAR_LISTEN=0.0.0.0:9201
USER 10001:10001
EXPOSE 9201 9601
HEALTHCHECK --interval=10s --timeout=3s CMD ["python", "-c", "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:9601/healthz')"]
ENTRYPOINT ["sidecar"]
CMD ["serve"]
