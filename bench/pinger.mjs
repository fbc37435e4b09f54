// The bystander of stalls.mjs. It has a thread of its own, so that the work of sending an input is not counted as a wait.
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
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

const [ON_CPU, QUEUED] = [0, 1]
const schedulerMs = (task, field) => Number(readFileSync(`/proc/${task}/schedstat`, 'utf8').split(' ')[field]) / 1e6
const { proxyPid, brokerPid } = workerData
const clocks = () => ({
  wall: performance.now(),
  queued: [proxyPid, brokerPid, 'thread-self'].reduce((sum, task) => sum + schedulerMs(task, QUEUED), 0),
  cpu: schedulerMs(proxyPid, ON_CPU),
})

const result = { longestMs: 0, correctedMs: 0, cpuMs: 0, pings: 0 }
while (!stopped) {
  const before = clocks()
  socket.write(PINGREQ)
  await once(socket, 'data')
  const after = clocks()
  const waited = after.wall - before.wall
  result.longestMs = Math.max(result.longestMs, waited)
  result.correctedMs = Math.max(result.correctedMs, waited - (after.queued - before.queued))
  result.cpuMs = Math.max(result.cpuMs, after.cpu - before.cpu)
  result.pings++
  await sleep(PAUSE_MS)
}
parentPort.postMessage(result)
