# Both images must be of one Debian release, since the hub links its OpenSSL.
ARG RUST_IMAGE=rust:1.95-slim-bookworm
ARG BASE_IMAGE=debian:bookworm-slim

FROM ${RUST_IMAGE} AS build
RUN apt-get update \
 && apt-get install -y --no-install-recommends libssl-dev pkg-config python3
WORKDIR /source
COPY . .
RUN cargo build --locked --release --bin spokewise \
 && strip target/release/spokewise \
 && python3 packaging/notices.py > NOTICES.txt

FROM ${BASE_IMAGE}
RUN apt-get update \
 && apt-get install -y --no-install-recommends ca-certificates libssl3 \
 && rm -rf /var/lib/apt/lists/* \
 && install -d -m 700 -o 65532 -g 65532 /var/lib/spokewise
COPY --from=build /source/target/release/spokewise /usr/local/bin/
COPY --from=build /source/LICENSE /source/NOTICES.txt /usr/share/doc/spokewise/

# These addresses are beyond loopback, so the hub starts only once it is given SPOKEWISE_TOKEN.
ENV SPOKEWISE_LISTEN=0.0.0.0:8462 \
    SPOKEWISE_COAP_LISTEN=0.0.0.0:5683 \
    SPOKEWISE_DATA_DIR=/var/lib/spokewise
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
VOLUME /var/lib/spokewise
EXPOSE 8462/tcp 5683/udp
# Docker knows only the exit codes 0 and 1.
HEALTHCHECK --interval=10s --timeout=10s --start-period=30s CMD spokewise health || exit 1
ENTRYPOINT ["spokewise"]
CMD ["serve"]
