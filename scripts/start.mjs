// `npm start`. One process and no `&&`, because a shell in between would keep SIGTERM from the proxy.
await import('./set-up.mjs')
await import('../dist/cmd/mproxy.js')
