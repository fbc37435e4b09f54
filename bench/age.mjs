// Loaded into each mproxy under measurement. V8 collects more eagerly after its first full collection, which any process
// that has run for a minute has had, so a fresh one would flatter the figures.
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'

// Not mproxy's own collector, since the tree under measurement may be any commit.
setFlagsFromString('--expose-gc')
const collectAll = runInNewContext('gc')
setFlagsFromString('--no-expose-gc')

process.on('SIGUSR2', () => {
  collectAll()
  setTimeout(collectAll, 200)
})
