// node bench/acl-http.mjs [--rounds N] [--seconds S]. A burst whose answers from acl.http are cached, against one with local
// rules. Linux only.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { parseArgs } from 'node:util'
import { traffic } from './load.mjs'
import { freePort, launchMproxy } from './processes.mjs'
import { startReflector } from './reflector.mjs'
import { alternate } from './support.mjs'

const [REQUIRED, AIM] = [1.5, 1.1]
const BURST = { connections: 10, window: 200 }
const ANSWERS = { '/opa': '{"result":true}', '/emqx': '{"result":"allow"}', '/go-auth': '' }

const { values } = parseArgs({
  options: { rounds: { type: 'string', default: '15' }, seconds: { type: 'string', default: '0.5' } },
})
const reflector = await startReflector()
let requests = 0
const service = createServer((request, response) => {
  requests++
  response.end(ANSWERS[request.url])
})
await once(service.listen(0, '127.0.0.1'), 'listening')

async function proxyWith(acl) {
  const port = await freePort()
  const config = {
    listeners: [{ url: `mqtt://127.0.0.1:${port}` }],
    broker: { url: `mqtt://127.0.0.1:${reflector.port}` },
    log: { level: 'error' },
    acl,
  }
  return launchMproxy({ 'mproxy.yaml': JSON.stringify(config) }, port)
}

const local = await traffic(await proxyWith({ rules: [{ allow: 'all', topics: ['devices/${clientId}/#'] }] }), BURST)
for (const dialect of ['opa', 'emqx', 'go-auth']) {
  requests = 0
  const url = `http://127.0.0.1:${service.address().port}/${dialect}`
  const asking = await traffic(await proxyWith({ http: { url, dialect } }), BURST)
  const [rules, cached, ratio] = await alternate([local, asking], Number(values.rounds), Number(values.seconds))
  const micros = `${cached.cpuMicros.toFixed(3)} µs of CPU a packet, against ${rules.cpuMicros.toFixed(3)} with local rules`
  console.log(`${dialect}: ${micros}: ${ratio.toFixed(2)}× (required ${REQUIRED}, aim ${AIM}); ${requests} requests`)
  if (ratio > REQUIRED) process.exitCode = 1
}
process.exit()
