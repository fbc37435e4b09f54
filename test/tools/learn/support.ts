import { join } from 'node:path'
import { parse } from 'yaml'
import { Explainer } from '../../../src/policy/explain/index.ts'
import { tryAgainst } from '../../../src/tools/check/against/index.ts'
import { learn } from '../../../src/tools/learn/index.ts'
import { openRecording } from '../../../src/tools/recording/reader.ts'
import { load } from '../../policy/acl/support.ts'
import { folderWith } from '../../support/programs.ts'

const time = 1_700_000_000_000
export const HEADER = {
  type: 'header',
  format: 'mproxy-recording',
  version: 1,
  time,
  mproxy: '0.1.0',
  filter: {},
  attributes: [],
}
export const END = { type: 'end', time, reason: 'the watcher stopped' }

export const denial = (action, by, more = {}) => ({ action, by, reason: 'no', code: 'not-authorized', ...more })

/** The events of a recording, written one client at a time. */
export class Traffic {
  events = []
  #connections = 0

  /** `who` is an id, or the fields of a client. The result's methods take a topic, and more fields of the event. */
  connect(who, { will, connack, ...more } = {}) {
    const identity = typeof who === 'string' ? { id: who } : who
    const client = { connection: `c-${++this.#connections}`, version: 4, address: '10.0.0.1', port: 1, ...identity }
    const message = (topic) => ({ topic, qos: 0, retain: false, payload: '{}' })
    const packet = (type, direction, fields) => {
      this.events.push({ type, time, client, direction, outcome: 'passed', size: 10, ...fields })
      return actions
    }
    const actions = {
      packet,
      publish: (topic, fields) => packet('publish', 'up', { ...message(topic), ...fields }),
      receive: (topic, fields) => packet('publish', 'down', { ...message(topic), ...fields }),
      subscribe(filters, fields, answer) {
        const asked = [filters].flat().map((filter) => ({ filter, qos: 0 }))
        packet('subscribe', 'up', { packetId: 1, filters: asked, ...fields })
        return packet('suback', 'down', { packetId: 1, codes: asked.map(() => 0), ...answer })
      },
      close: () => this.events.push({ type: 'closed', time, client, cause: 'lost', reason: 'lost' }),
    }
    const hello = { clientId: client.id, cleanStart: true, keepAlive: 0, hasPassword: false }
    packet('connect', 'up', { ...hello, will: will && message(will), ...more })
    if (connack !== null) packet('connack', 'down', { code: 0, sessionPresent: false, ...connack })
    return actions
  }

  text(header = {}) {
    return [{ ...HEADER, ...header }, ...this.events, END].map((line) => `${JSON.stringify(line)}\n`).join('')
  }

  open(header) {
    const file = join(folderWith({ 'traffic.jsonl': this.text(header) }), 'traffic.jsonl')
    return openRecording(file, { stderr: { write() {} } })
  }
}

async function policyOf(config, files) {
  const loaded = load(config, files)
  // Hooks are not loaded here, so any is taken to have `authConnect`.
  return { loaded, explainer: await Explainer.load(loaded), userAuthenticates: loaded.config.hooks.length > 0 }
}

export const trial = async (config, traffic, files?, header?) =>
  tryAgainst(await policyOf(config, files), await traffic.open(header))

/** What `learn` makes of the traffic, appended to `config`. */
export async function learned(traffic, config = '', counts?) {
  const { section, remarks } = await learn(await traffic.open(), counts)
  const policy = await policyOf(config + section)
  return {
    section,
    remarks,
    rules: parse(section).acl.rules.map(({ id: _, ...rule }) => rule),
    trial: await tryAgainst(policy, await traffic.open()),
    async allows(who, action, topic) {
      const { id: clientId, username } = typeof who === 'string' ? { id: who } : who
      return (await policy.explainer.answer({ action, topic, clientId, username })).allowed
    },
  }
}

export const range = (count, make) => Array.from({ length: count }, (_, index) => make(index + 1))
export const TENANTS = 'tenants: { match: "@(.+)$", exempt: [root] }'
