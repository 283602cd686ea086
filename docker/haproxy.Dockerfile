FROM haproxy:3.2-alpine
# Copied, since HAProxy's user cannot read a mounted file of a clone that was made with a strict umask.
COPY --chown=haproxy docker/haproxy.cfg /usr/local/etc/haproxy/haproxy.cfg
