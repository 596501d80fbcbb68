# The cloud side. Build it from the repository's root, as compose.yaml does.
FROM python:3.11-slim

COPY pyproject.toml README.md LICENSE /source/
COPY agent /source/agent
COPY examples /source/examples
COPY firmware_bridge /source/firmware_bridge
COPY planner /source/planner
COPY tankwise /source/tankwise
COPY userfiles /source/userfiles
RUN pip install --no-cache-dir /source && rm -r /source

USER 1000:1000
WORKDIR /site
ENTRYPOINT ["tankwise"]
