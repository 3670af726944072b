ARG RUST_IMAGE=rust:1.95-slim-bookworm
ARG RUNTIME_IMAGE=debian:trixie-slim

FROM ${RUST_IMAGE} AS build
WORKDIR /build

# The dependencies are built against an empty program, so that their layer outlives source changes.
COPY Cargo.toml Cargo.lock ./
RUN mkdir -p src benches/peers tests/service \
    && echo 'fn main() {}' | tee src/main.rs tests/service/main.rs > benches/peers/main.rs \
    && touch src/lib.rs \
    && cargo build --release --locked \
    && rm -r src target/release/.fingerprint/tannery-*

COPY migrations migrations
COPY src src
RUN cargo build --release --locked

FROM ${RUNTIME_IMAGE}
# The nodes of deploy/cluster.yml keep the catalog too.
ARG MORE_PACKAGES
# `backup-catalog` runs pg_dump, which refuses a server that is newer than itself. That of trixie is 17.
RUN dpkg --status postgresql-client $MORE_PACKAGES >/dev/null 2>&1 || (apt-get update \
    && apt-get install --yes --no-install-recommends postgresql-client $MORE_PACKAGES \
    && rm -r /var/lib/apt/lists/*)
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
RUN useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin tannery \
    && install -d -o tannery -g tannery /data /keys /mnt /var/lib/tannery
COPY --from=build /build/target/release/tannery /usr/local/bin/

USER 10001
ENV TANNERY_LISTEN=0.0.0.0:8080 TANNERY_DATA_DIR=/data
VOLUME /data
EXPOSE 8080 9000
HEALTHCHECK --interval=5s --start-period=30s CMD ["tannery", "health"]
ENTRYPOINT ["tannery"]
CMD ["serve"]
