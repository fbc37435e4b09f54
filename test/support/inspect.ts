import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import http from 'node:http'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { text } from 'node:stream/consumers'
import { expect, onTestFinished } from 'vitest'
import { openRecording } from '../../src/tools/recording/reader.ts'
import { folderWith, ROOT } from './programs.ts'
import { testProxy } from './proxy.ts'

/** A line of every type of format version 1. It is never to be changed: every later release must read it. */
export const VERSION_1 = join(ROOT, 'test/support/samples/version-1.jsonl')

export const adminProxy = (options = {}) => testProxy({ admin: { url: 'http://127.0.0.1:0' }, ...options })

/** Not `fetch`, which lets nobody set Host. */
export async function request({ admin }, path, { method = 'GET', headers, body } = {}) {
  const sent = http.request(admin.url + path, { method: body === undefined ? method : 'POST', headers, agent: false })
  onTestFinished(() => sent.destroy())
  sent.on('error', () => {}).end(typeof body === 'object' ? JSON.stringify(body) : body)
  const [response] = await once(sent, 'response')
  return response.on('error', () => {})
}

export async function api(proxy, path, options) {
  const response = await request(proxy, `/api/${path}`, options)
  const body = await text(response)
  return { status: response.statusCode, headers: response.headers, body: body && JSON.parse(body) }
}

/** An open tap. `stop()` ends it, and gives its events. */
export async function watch(proxy, query = {}) {
  const response = await request(proxy, `/api/tap?${new URLSearchParams(query)}`)
  expect(response.statusCode).toBe(200)
  const raw = []
  const reader = createInterface(response).on('line', (line) => raw.push(line))
  const closed = new Promise((resolve) => reader.on('close', resolve).on('error', resolve))
  const lines = () => raw.map((line) => JSON.parse(line))
  const stop = async () => {
    await api(proxy, `tap/${response.headers['mproxy-watcher']}`, { method: 'DELETE' })
    response.resume()
    await closed
    return lines().filter(({ type }) => !['header', 'heartbeat', 'end'].includes(type))
  }
  return { response, raw, lines, closed, stop }
}

export const fileWith = (content, name = 'traffic.jsonl') => join(folderWith({ [name]: content }), name)

export const TIME = 1_790_000_000_000
export const CLIENT = { connection: 'a-1', id: 'pump', version: 4, address: '10.0.0.7', port: 50_000 }
export const HEADER = JSON.parse(
  `{"type":"header","format":"mproxy-recording","version":1,"time":${TIME},"mproxy":"0.1.0","filter":{},"attributes":[]}`,
)
export const END = { type: 'end', time: TIME, reason: 'the watcher stopped' }

export const packet = (type, fields = {}) => ({
  ...{ type, time: TIME, client: CLIENT, direction: 'up', outcome: 'passed', size: 2 },
  ...fields,
})
export const published = (topic, payload, fields) =>
  packet('publish', { topic, payload, qos: 0, retain: false, ...fields })
export const jsonLines = (lines) => lines.map((line) => `${JSON.stringify(line)}\n`).join('')
export const recordingOf = (events) => fileWith(jsonLines([HEADER, ...events, END]))

export const linesIn = (file) =>
  readFileSync(file, 'utf8')
    .split('\n')
    .slice(0, -1)
    .map((line) => JSON.parse(line))

export async function readAll(file, terminal = {}) {
  let stderr = ''
  const write = (more) => {
    stderr += more
  }
  const recording = await openRecording(file, { stderr: { ...terminal, write } })
  const events = []
  for await (const event of recording) events.push(event)
  return { recording, events, stderr }
}
