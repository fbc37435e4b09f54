# The image's config, until you mount a folder with your own at /etc/mproxy. It names no broker and no listener: give
# --broker and --listen, or the Go mProxy's variables.

admin:
  url: http://127.0.0.1:9183 # the health check asks here
