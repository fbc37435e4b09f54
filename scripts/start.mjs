// `npm start`: installs, builds and runs, in one process.
const parent = process.ppid
await import('./set-up.mjs')

// npm hands a SIGTERM to the shell that it started, and dash dies of it without handing it on.
const watch = setInterval(() => process.ppid !== parent && process.kill(process.pid, 'SIGTERM'), 200).unref()
for (const signal of ['SIGTERM', 'SIGINT']) process.once(signal, () => clearInterval(watch))

process.argv.splice(2, 0, 'run')
await import('../dist/cmd/mproxy.js')
