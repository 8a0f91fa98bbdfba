# From the repository's root: docker build -f deploy/Dockerfile -t romserve:0.1.0 .
FROM python:3.11-slim

COPY . /source
RUN pip install --no-cache-dir '/source[s3]' && rm -r /source \
    && useradd --create-home --uid 1000 romserve \
    && install -d -o romserve /data /data/registry /data/cache

USER 1000
# Kernels are compiled for the processor that runs them, so they are cached on first use.
ENV ROMSERVE_HOME=/data XDG_CACHE_HOME=/data/cache
EXPOSE 8000
ENTRYPOINT ["romserve"]
