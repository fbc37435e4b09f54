// The config and the user's hooks that a script stands for.
import { deny } from '../../../../src/chain/refusal.ts'
import { levelOf } from './script.ts'
import { SERVICE_TIMEOUT_MS } from './service.ts'

const TIMEOUT_MS = { login: 2000, packets: 500 }
const ENDLESS_OUTAGE = { at: 0, lasts: Infinity, form: 'network error' }

export function configOf({ tenants, service }, { allowsReloaded, limits }) {
  const http = service && { url: 'http://in-memory.invalid', cache: service.cache, timeout: `${SERVICE_TIMEOUT_MS}ms` }
  // With a service, the rules pass the bystander's messages all through its outages.
  const levels = [
    service ? 'open/heartbeat' : 'open',
    'hook-denies',
    'hook-throws',
    'unjudgeable',
    ...(allowsReloaded ? ['reloaded'] : []),
  ]
  return {
    ...(tenants && { tenants: { from: '${username}' } }),
    acl: { rules: [{ allow: 'all', topics: levels.map((level) => `${level}/#`) }], http },
    // Longer than any backlog that a script's hooks can cause, so that no wait may run out.
    limits: { ...limits, connectTimeout: '20s' },
  }
}

function verdict(topic) {
  if (levelOf(topic) === 'hook-throws') throw new Error('a bug in the hook')
  return levelOf(topic) !== 'hook-denies'
}

/** Hooks that ask a service. Each "not now" is noted on its connection, which is all that the oracle excuses. */
export function hooksOf({ script, time, random, note, connectionAt }) {
  function ask(client, subject, delay, topic) {
    const answer = () => topic === undefined || verdict(topic)
    const isLogin = subject === 'login'
    const outages = topic && levelOf(topic) === 'unjudgeable' ? [ENDLESS_OUTAGE] : script.outages
    const outage = outages.find(
      ({ at, lasts, affectsLogins }) => at <= time.now && time.now < at + lasts && (affectsLogins || !isLogin),
    )
    if (!outage) return delay === 0 ? answer() : time.sleep(delay).then(answer)
    const connection = connectionAt(client.port)
    const takes = outage.form === 'timeout' ? TIMEOUT_MS[isLogin ? 'login' : 'packets'] : delay
    connection.notNow.push({ subject, from: time.now, to: time.now + takes })
    note(connection, `hook cannot judge ${subject}: ${outage.form}`)
    if (outage.form === 'timeout') return new Promise(() => {})
    const fail = () => {
      if (outage.form === 'deny') return deny('the service is down', { code: 'unavailable' })
      const cause = Object.assign(new Error('connect ECONNREFUSED'), { code: 'ECONNREFUSED', syscall: 'connect' })
      return Promise.reject(new TypeError('fetch failed', { cause }))
    }
    return delay === 0 ? fail() : time.sleep(delay).then(fail)
  }
  const judge = (client, subject, topic) => ask(client, subject, random.pick(script.hookDelays), topic)
  const login = {
    name: 'login',
    authConnect: (client) => ask(client, 'login', connectionAt(client.port).visit.loginDelay),
  }
  const packets = {
    name: 'packets',
    authPublish: (client, { will, topic, payload }) => judge(client, will ? 'will' : `publish ${payload}`, topic),
    authSubscribe: (client, { filter }) => judge(client, `subscribe ${filter}`, filter),
    authDeliver: (client, { topic, payload }) => judge(client, `delivery ${payload}`, topic),
  }
  return [login, packets].map((module) => ({ module, timeout: `${TIMEOUT_MS[module.name]}ms` }))
}
