import { expect } from 'vitest'
import { folderWith, freePort, needs, portOpens, start } from '../../support/programs.ts'
import { proxyWith, topicsOf } from '../auth/rig.ts'

const POLICY = `package mqtt

default allow := false

allow if {
	input.tenant == "acme"
	input.listener == "inside"
	not input.retain
	input.qos < 2
	not hidden
}

hidden if {
	input.action == "receive"
	input.topic == "secret"
}

reason := "no retained messages" if input.retain
`

needs('mosquitto', 'opa')(
  'real OPA decides, and what is sent while it restarts arrives once and in order',
  async () => {
    const [cwd, port] = [folderWith({ 'mqtt.rego': POLICY }), await freePort()]
    const args = ['run', '--server', '--addr', `127.0.0.1:${port}`, '--skip-version-check', 'mqtt.rego']
    const opa = start('opa', args, { cwd })
    await portOpens(port)
    const acl = (path) => ({ http: { url: `http://127.0.0.1:${port}/v1/data/${path}` } })
    const listeners = [{ name: 'inside', url: 'mqtt://127.0.0.1:0' }]
    const { connect, denials, reload } = await proxyWith({
      listeners,
      tenants: { from: '${username}' },
      acl: acl('mqtt'),
    })
    const reader = await connect({ username: 'acme' })
    await reader.client.subscribeAsync('#', { qos: 1 })
    await expect(reader.client.publishAsync('a', '', { qos: 1, retain: true })).rejects.toMatchObject({ code: 0x87 })
    expect(denials).toMatchObject([{ rule: 'acl.http', reason: 'no retained messages' }])

    opa.child.kill('SIGKILL')
    await opa.exited
    const writer = await connect({
      username: 'acme',
      clientId: 'w',
      protocolVersion: 4,
      clean: false,
      reconnectPeriod: 50,
    })
    const sent = ['one', 'secret', 'two'].map((topic) => writer.client.publishAsync(topic, '', { qos: 1 }))
    await expect(reader.client.publishAsync('b', '', { qos: 1 })).rejects.toMatchObject({ code: 0x80 })
    start('opa', args, { cwd })
    await Promise.all(sent)
    await expect.poll(() => topicsOf(reader)).toEqual(['one', 'two'])

    await reload({ acl: acl('misspelt') })
    await expect(reader.client.publishAsync('one', '', { qos: 1 })).rejects.toMatchObject({ code: 0x87 })
    expect(denials.at(-1).detail).toContain('undefined')
  },
)
