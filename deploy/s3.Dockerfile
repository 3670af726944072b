# s3s-fs, an S3 server on a directory, with one bucket named tannery.
ARG RUST_IMAGE=rust:1.95-slim-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${RUST_IMAGE} AS build
# The server only moves bytes, so full optimisation would add build time and little else.
ENV CARGO_PROFILE_RELEASE_OPT_LEVEL=1
RUN cargo install --locked --root /out --features binary s3s-fs@0.14.1

FROM ${RUNTIME_IMAGE}
RUN install -d -o 10001 -g 10001 /data /data/tannery
COPY --from=build /out/bin/s3s-fs /usr/local/bin/
USER 10001
VOLUME /data
EXPOSE 9000
STOPSIGNAL SIGINT
HEALTHCHECK --interval=3s CMD ["bash", "-c", ": < /dev/tcp/127.0.0.1/9000"]
CMD ["sh", "-c", "exec s3s-fs --host 0.0.0.0 --port 9000 --access-key \"$ACCESS_KEY\" --secret-key \"$SECRET_KEY\" /data"]
