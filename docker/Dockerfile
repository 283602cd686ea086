# The base image and every native package exist for amd64 and arm64, so nothing is compiled for either.
ARG NODE_VERSION=24

FROM node:${NODE_VERSION}-slim AS build
WORKDIR /app
COPY package.json package-lock.json ./
RUN npm ci --include=dev --ignore-scripts --no-audit --no-fund
COPY . .
RUN npm run build

FROM node:${NODE_VERSION}-slim AS dependencies
WORKDIR /app
COPY package.json package-lock.json ./
RUN npm ci --omit=dev --ignore-scripts --no-audit --no-fund

FROM node:${NODE_VERSION}-slim
ENV NODE_ENV=production SIGNALBOX_DATA_DIR=/data
WORKDIR /app
COPY package.json ./
COPY docker/healthcheck.js docker/
COPY --from=dependencies /app/node_modules node_modules
COPY --from=build /app/dist dist
# The clone's files keep their modes, and after a strict umask only root could read them.
# The server stays in /app, where its settings' relative paths start. The command goes where it may write its files.
RUN chmod -R a+rX package.json docker dist \
  && printf '%s\n' '#!/bin/sh' '[ -w . ] || cd /data' 'exec node /app/dist/cli/main.js "$@"' > /usr/local/bin/signalbox \
  && chmod 755 dist/cli/main.js /usr/local/bin/signalbox \
  && install -d -o node -g node -m 700 /data /data/backups
USER node
VOLUME /data
EXPOSE 1883 8883 8080 8443
HEALTHCHECK --interval=30s --timeout=10s --start-period=30s CMD ["node", "docker/healthcheck.js"]
# Node 24 would let a busy server's young generation grow to four times this, for no gain in speed.
ENTRYPOINT ["node", "--max-semi-space-size=16", "dist/cli/main.js"]
CMD ["serve"]
