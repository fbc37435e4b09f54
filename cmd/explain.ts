import { Argument, type Command, InvalidArgumentError, Option } from 'commander'
import type { AclAction } from '../src/policy/acl/access-list.ts'
import { printable } from '../src/runtime/text/printable.ts'
import type { QoS } from '../src/wire/protocol.ts'
import { type ConfigOptions, configOption } from './config-option.ts'
import { policySource } from './policy-source.ts'

type Attributes = Record<string, string | string[]>

interface ExplainOptions extends ConfigOptions {
  username?: string
  clientId?: string
  tenant?: string
  attribute?: Attributes
  address?: string
  qos?: string
  retain?: boolean
  json?: boolean
}

function addAttribute(text: string, earlier: Attributes = {}): Attributes {
  const equals = text.indexOf('=')
  if (equals < 1) throw new InvalidArgumentError('Expected NAME=VALUE.')
  const [name, value] = [text.slice(0, equals), text.slice(equals + 1)]
  return { ...earlier, [name]: Object.hasOwn(earlier, name) ? [earlier[name] ?? [], value].flat() : value }
}

export function register(program: Command): void {
  program
    .command('explain')
    .description('say whether a client may publish, subscribe or receive, and why')
    .addArgument(new Argument('<action>', 'what the client does').choices(['publish', 'subscribe', 'receive']))
    .argument('<topic>', 'the topic or filter, as the device sees it')
    .addOption(configOption)
    .option('--username <name>', 'the client’s username')
    .option('--client-id <id>', 'the client’s id')
    .option('--tenant <name>', 'the client’s tenant (default: what tenants.from gives)')
    .option('--attribute <name=value>', 'a claim or certificate field; the same name again makes a list', addAttribute)
    .option('--address <ip>', 'the client’s IP address')
    .addOption(
      new Option('--qos <level>', 'the QoS of the publish or subscription (default: 0)').choices(['0', '1', '2']),
    )
    .option('--retain', 'the publish is retained')
    .option('--json', 'print the explanation as JSON')
    .action(explain)
}

async function explain(action: AclAction, topic: string, options: ExplainOptions): Promise<void> {
  const { loadConfig } = await import('../src/config/load.ts')
  const { Explainer } = await import('../src/policy/explain/index.ts')
  const { explanationJson, formatExplanation } = await import('../src/policy/explain/format.ts')
  const { username, clientId, tenant, attribute: attributes, address, retain } = options
  const qos = Number(options.qos ?? 0) as QoS
  const explainer = await Explainer.load(loadConfig(policySource(options)))
  const explanation = await explainer.explain({
    action,
    topic,
    username,
    clientId,
    tenant,
    attributes,
    address,
    qos,
    retain,
  })
  if (options.json) {
    process.stdout.write(`${printable(JSON.stringify(explanationJson(explanation)))}\n`)
  } else {
    process.stdout.write(formatExplanation(explanation))
    for (const note of explanation.notes) process.stderr.write(`note: ${printable(note)}\n`)
  }
  if (!explanation.allowed) process.exitCode = 1
}
