import { Argument, type Command, InvalidArgumentError, Option } from 'commander'
import type { AclAction } from '../src/policy/acl/access-list.ts'
import { printable } from '../src/runtime/text/printable.ts'
import type { QoS } from '../src/wire/protocol.ts'
import { type ConfigOptions, configOption } from './config-option.ts'
import { policySource } from './policy-source.ts'

type Attributes = Record<string, unknown>

interface ExplainOptions extends ConfigOptions {
  username?: string
  clientId?: string
  tenant?: string
  attribute?: Attributes
  address?: string
  listener?: string
  grants?: string
  qos?: string
  retain?: boolean
  json?: boolean
}

/** A JSON list or object is read as that. Any other value is text. */
function attributeValue(text: string): unknown {
  try {
    return /^[[{]/.test(text) ? JSON.parse(text) : text
  } catch {
    return text
  }
}

function addAttribute(text: string, earlier: Attributes = {}): Attributes {
  const equals = text.indexOf('=')
  if (equals < 1) throw new InvalidArgumentError('Expected NAME=VALUE.')
  const written = text.slice(0, equals)
  const name = written.replace(/\[]$/, '')
  const value = attributeValue(text.slice(equals + 1))
  if (Object.hasOwn(earlier, name)) return { ...earlier, [name]: [earlier[name], value].flat() }
  return { ...earlier, [name]: name === written ? value : [value] }
}

async function grantsOf({ grants: text, attribute }: ExplainOptions) {
  if (text === undefined) return undefined
  const { ConfigError } = await import('../src/config/problem.ts')
  const { parseGrants } = await import('../src/policy/auth/grants.ts')
  const { grants, problem } = parseGrants(attributeValue(text), attribute)
  if (problem) throw new ConfigError({ message: `in --grants, ${problem}` })
  return grants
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
    .option(
      '--attribute <name=value>',
      'a claim or certificate field; name[]=value, or the same name again, makes a list',
      addAttribute,
    )
    .option('--address <ip>', 'the client’s IP address')
    .option('--listener <name>', 'the listener that the client came through (default: the first)')
    .option('--grants <json>', 'the client’s grants, as in the acl claim of a token')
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
  const { username, clientId, tenant, attribute: attributes, address, listener, retain } = options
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
    listener,
    grants: await grantsOf(options),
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
