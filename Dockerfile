# The operator's image: docker build -t stovetop:0.1.0 .
ARG BASE=python:3.13-slim

FROM $BASE AS build
COPY pyproject.toml README.md LICENSE /source/
COPY src /source/src
RUN python3 -m venv /opt/stovetop && /opt/stovetop/bin/pip install --no-cache-dir '/source[redis]'

FROM $BASE
COPY --from=build /opt/stovetop /opt/stovetop
ENV PATH=/opt/stovetop/bin:$PATH
USER 65534:65534
ENTRYPOINT ["stovetop"]
CMD ["operator"]
