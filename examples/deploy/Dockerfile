# From the top of the repository: docker build -t ringkv -f examples/deploy/Dockerfile .
FROM rust:1.95-bookworm AS build
COPY . /source
RUN cargo install --locked --path /source --root /built

FROM debian:bookworm-slim
COPY --from=build /built/bin/ringkv /usr/local/bin/
