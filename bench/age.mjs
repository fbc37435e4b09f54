// Loaded into each mproxy under measurement. V8 collects more eagerly after its first full collection, which any process
// that has run for a minute has had, so a fresh one would flatter the figures.
import { collectAll } from '../dist/src/memory/collector.js'

process.on('SIGUSR2', () => {
  collectAll()
  setTimeout(collectAll, 200)
})
