# One image for scheduler, workers and client. From the top folder: docker build -f deploy/Dockerfile -t ubdask:local .
# A client outside the image needs the same minor version of Python.
ARG PYTHON_VERSION=3.11

FROM python:${PYTHON_VERSION}-slim AS build
# What your model imports, as arguments of pip. The model's own files travel with each run.
ARG MODEL_PACKAGES=""
COPY . /source
RUN python -m venv /opt/ubdask && /opt/ubdask/bin/pip install --no-cache-dir "/source[s3]" ${MODEL_PACKAGES}

FROM python:${PYTHON_VERSION}-slim
COPY --from=build /opt/ubdask /opt/ubdask
ENV PATH=/opt/ubdask/bin:$PATH HOME=/tmp
USER 1000:1000
WORKDIR /tmp
CMD ["ubdask", "--help"]
