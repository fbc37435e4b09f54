import { type Command, InvalidArgumentError, Option } from 'commander'
import { FileReader } from '../src/config/files.ts'
import { counted } from '../src/runtime/text/quantities.ts'
import { FILTER_HELP, selectionOf } from './event-options.ts'
import { print, remark } from './output.ts'

interface ReplayOptions {
  to: string
  speed: number
  side: 'broker' | 'device'
  includeDenied?: boolean
  tenant?: string
  username?: string
  password?: string
  clientId?: string
  ca?: string
  cert?: string
  key?: string
}

function parseSpeed(text: string): number {
  const speed = text === 'max' ? Number.POSITIVE_INFINITY : Number(text.replace(/x$/, ''))
  if (speed > 0) return speed
  throw new InvalidArgumentError('Expected a number above 0, or max.')
}

export function register(program: Command): void {
  program
    .command('replay')
    .description('publish the messages of a recording again')
    .argument('<recording>', 'what tap --record wrote, or a directory of recordings; - is stdin')
    .argument('[filter]', FILTER_HELP)
    .requiredOption('--to <url>', 'the broker: mqtt, mqtts, ws or wss, with or without USER:PASSWORD@')
    .option('--speed <factor>', 'times the recorded pace, or max', parseSpeed, 1)
    .addOption(
      new Option('--side <side>', 'messages as the broker got them, or as the device sent them')
        .choices(['broker', 'device'])
        .default('broker'),
    )
    .addOption(
      new Option('--include-denied', 'also what mproxy refused; implies --side device').implies({ side: 'device' }),
    )
    .option('--tenant <name>', 'only this tenant’s messages')
    .option('--username <name>', 'to log in with')
    .option('--password <password>', 'to log in with')
    .option('--client-id <id>', 'to connect as (default: a random one)')
    .option('--ca <file>', 'the authority that signed the broker’s certificate')
    .option('--cert <file>', 'a client certificate')
    .option('--key <file>', 'its key')
    .action(replay)
}

async function replay(file: string, topic: string | undefined, options: ReplayOptions): Promise<void> {
  const { openRecording } = await import('../src/tools/recording/reader.ts')
  const { Publisher } = await import('../src/tools/replay/publisher.ts')
  const { Replay } = await import('../src/tools/replay/replay.ts')
  const { Selection } = await import('../src/observe/events/selection.ts')
  const { to: url, speed, side, includeDenied = false, tenant, username, password, clientId } = options
  const selection = new Selection(await selectionOf(topic, { tenant }))
  const [ca, cert, key] = (['ca', 'cert', 'key'] as const).map((flag) => {
    const path = options[flag]
    return path === undefined ? undefined : new FileReader().read(path, `--${flag}`)
  })
  const recording = await openRecording(file)
  const publisher = await Publisher.connect({ url, username, password, clientId, ca, cert, key })
  const run = new Replay(publisher, { selection, speed, side, includeDenied })
  const began = performance.now()
  try {
    // What was sent before a damaged line is still seen to its end.
    await run.run(recording).finally(() => publisher.finish())
  } finally {
    publisher.destroy()
    for (const note of run.remarks) remark(`note: ${note}`)
    await print(
      `replayed ${counted(publisher.sent, 'message')} in ${((performance.now() - began) / 1000).toFixed(1)}s\n`,
    )
  }
  if (publisher.refused > 0) process.exitCode = 1
}
