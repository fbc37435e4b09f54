# From the root of the repository: docker build -f deploy/Dockerfile -t mproxy:0.1.0 .

FROM node:24-slim AS build
WORKDIR /app
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts --no-audit --no-fund
COPY tsconfig.json ./
COPY scripts scripts
COPY cmd cmd
COPY src src
RUN npm run build && npm prune --omit=dev --ignore-scripts --no-audit --no-fund

FROM node:24-slim
ENV NODE_ENV=production
WORKDIR /app
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/dist dist
COPY LICENSE package.json mproxy.schema.json ./
COPY hooks hooks
RUN ln -s /app/dist/cmd/mproxy.js /usr/local/bin/mproxy
# For bans, audit and traffic files. A new Docker volume takes its owner from this folder.
RUN install -d -o 1000 -g 1000 /var/lib/mproxy

WORKDIR /etc/mproxy
COPY deploy/image.yaml mproxy.yaml
# The image's `node` user, by number, so that Kubernetes can tell that it is not root.
USER 1000:1000
EXPOSE 1883 8080 9183
HEALTHCHECK --interval=30s --timeout=5s --start-period=15s \
  CMD ["node", "-e", "fetch('http://127.0.0.1:9183/healthz').then(({ ok }) => process.exit(ok ? 0 : 1), () => process.exit(1))"]
# No shell and no npm in between: SIGTERM and SIGHUP reach mproxy itself.
ENTRYPOINT ["node", "/app/dist/cmd/mproxy.js"]
