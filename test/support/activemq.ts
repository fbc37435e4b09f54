import { freePort } from './programs.ts'
import { sharedServer } from './shared-server.ts'

// Debian leaves the libraries of the MQTT transport off ActiveMQ's class path.
const CLASS_PATH = [
  '/usr/share/activemq/lib/*',
  ...['mqtt-client', 'hawtdispatch', 'hawtdispatch-transport'].map((name) => `/usr/share/java/${name}.jar`),
].join(':')

/** Returns what starts Debian's ActiveMQ Classic on loopback, with MQTT alone, no store, and no advisory messages. */
export const sharedActivemq = () =>
  sharedServer(async (folder, serve) => {
    const port = await freePort()
    const url = `mqtt://127.0.0.1:${port}`
    const settings = { home: folder, base: folder, 'idgenerator.localport': 1, 'idgenerator.hostname': 'localhost' }
    await serve(port, [
      'java',
      ...['-Xmx256m', '-XX:TieredStopAtLevel=1', '-XX:+UseSerialGC', '-cp', CLASS_PATH],
      ...Object.entries(settings).map(([name, value]) => `-Dactivemq.${name}=${value}`),
      'org.apache.activemq.console.command.ShellCommand',
      'start',
      `broker:(${url})?useJmx=false&persistent=false&advisorySupport=false`,
    ])
    return { port, url }
  })
