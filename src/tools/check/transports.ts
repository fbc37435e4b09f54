import type { KeyPath, LoadedConfig } from '../../config/loaded.ts'
import { ConfigError, type Problem } from '../../config/problem.ts'
import { brokerSettings, formatEndpoint, keyError, listenerSettings } from '../../transport/settings.ts'
import type { TlsPaths } from '../../transport/tls-files.ts'

/** Finds what would stop the listeners and brokers from starting or from serving, short of binding a port or dialing. */
export async function checkTransports(loaded: LoadedConfig): Promise<void> {
  const problems: Problem[] = []
  const taken = new Map<string, number>()

  async function check(key: KeyPath, settings: () => { tls?: TlsPaths | undefined }): Promise<void> {
    try {
      const { tls } = settings()
      if (!tls) return
      const { lapses } = (await import('../../transport/tls-files.ts')).readTlsFiles(tls, [...key, 'tls'], loaded)
      for (const { part, what, fields } of lapses) {
        const { file, notAfter, notBefore, reason } = fields
        const message = `names ${file}, in which ${what} (${notAfter ?? notBefore})${reason ? `: ${reason}` : ''}`
        problems.push(...keyError(loaded, [...key, 'tls', part], message).problems)
      }
    } catch (error) {
      if (!(error instanceof ConfigError)) throw error
      problems.push(...error.problems)
    }
  }

  function listenerOnOwnPort(index: number) {
    const settings = listenerSettings(index, loaded)
    const { host, port } = settings.endpoint
    const earlier = taken.get(`${host} ${port}`)
    if (port !== 0 && earlier !== undefined) {
      const problem = `cannot listen on ${formatEndpoint(settings.endpoint)}: listeners[${earlier}] has that port`
      throw keyError(loaded, ['listeners', index, 'url'], problem)
    }
    taken.set(`${host} ${port}`, index)
    return settings
  }

  const checkBroker = (key: KeyPath) => check(key, () => brokerSettings(key, loaded))
  for (const [index, { broker }] of loaded.config.listeners.entries()) {
    await check(['listeners', index], () => listenerOnOwnPort(index))
    if (broker) await checkBroker(['listeners', index, 'broker'])
  }
  await checkBroker(['broker'])
  if (problems.length > 0) throw new ConfigError(...problems)
}
