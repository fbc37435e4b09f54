// The bystander of stalls.mjs. It has a thread of its own, so that the work of sending an input is not counted as a wait.
import { once } from 'node:events'
import net from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { parentPort, workerData } from 'node:worker_threads'

const PINGREQ = Buffer.from([0xc0, 0])
const PAUSE_MS = 2

const socket = net.connect({ port: workerData.port, host: '127.0.0.1', noDelay: true })
socket.on('close', () => {
  throw new Error('the bystander was disconnected')
})
socket.write(workerData.connect)
const [connack] = await once(socket, 'data')
if (connack[3] !== 0) throw new Error(`the bystander was refused with ${connack[3]}`)

let stopped = false
parentPort.once('message', () => {
  stopped = true
})
parentPort.postMessage('connected')

const result = { longestMs: 0, pings: 0 }
while (!stopped) {
  const sentAt = performance.now()
  socket.write(PINGREQ)
  await once(socket, 'data')
  result.longestMs = Math.max(result.longestMs, performance.now() - sentAt)
  result.pings++
  await sleep(PAUSE_MS)
}
parentPort.postMessage(result)
