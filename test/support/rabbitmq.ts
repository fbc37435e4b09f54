import { readlinkSync, writeFileSync } from 'node:fs'
import { delimiter, dirname, join } from 'node:path'
import { findProgram, freePort } from './programs.ts'
import { sharedServer } from './shared-server.ts'

const FOLDERS = {
  // The script of that name in sbin switches to the system's rabbitmq user and data.
  3: () => '/usr/lib/rabbitmq/bin',
  // A link to rabbitmq-server in a conda environment, which has an Erlang of its own beside it.
  4: () => dirname(readlinkSync(findProgram('rabbitmq-server-4'))),
}

/** Returns what starts a RabbitMQ of this major version with its MQTT plugin, on loopback, with the user guest:guest. */
export const sharedRabbitmq = (version = 3) =>
  sharedServer(async (folder, serve) => {
    const [port, mapperPort, distributionPort] = [await freePort(), await freePort(), await freePort()]
    const programs = FOLDERS[version]()
    const file = (name, text) => {
      writeFileSync(join(folder, name), text)
      return join(folder, name)
    }
    const env = {
      PATH: programs + delimiter + process.env.PATH,
      LANG: 'C.UTF-8',
      HOME: folder,
      ERL_EPMD_ADDRESS: '127.0.0.1',
      ERL_EPMD_PORT: String(mapperPort),
      ERL_AFLAGS: '-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}',
      RABBITMQ_NODENAME: 'test@localhost',
      RABBITMQ_DIST_PORT: String(distributionPort),
      RABBITMQ_CONF_ENV_FILE: file('rabbitmq-env.conf', ''),
      RABBITMQ_CONFIG_FILE: file('rabbitmq.conf', `listeners.tcp = none\nmqtt.listeners.tcp.1 = 127.0.0.1:${port}\n`),
      RABBITMQ_ENABLED_PLUGINS_FILE: file('plugins', '[rabbitmq_mqtt].\n'),
      RABBITMQ_MNESIA_BASE: join(folder, 'data'),
      RABBITMQ_LOG_BASE: join(folder, 'log'),
    }
    await serve(mapperPort, ['epmd', '-address', '127.0.0.1', '-port', String(mapperPort)], env)
    await serve(port, [join(programs, 'rabbitmq-server')], env)
    return { port, url: `mqtt://127.0.0.1:${port}`, rabbitmqctl: { program: join(programs, 'rabbitmqctl'), env } }
  })
