import { describePayload, versionName } from '../../observe/events/describe.ts'
import type { ClientEvent, EventDenial, EventMessage, PacketEvent, PublishEvent } from '../../observe/events/types.ts'
import { formatSize } from '../../runtime/text/quantities.ts'
import { codeName } from '../../wire/reason-names.ts'
import { explainLink } from '../data/explain-link.ts'
import { formatAddress, formatDate } from '../data/format.ts'
import { route, timelineLink } from '../data/route.ts'
import { atBroker } from '../data/sides.ts'
import { packetKey } from '../data/traffic-log.ts'
import { type Fact, Facts } from './controls.tsx'
import { DifferenceView } from './difference.tsx'
import { Section } from './pane.tsx'
import { PayloadView } from './payload.tsx'
import { PublishButton } from './publish-dialog.tsx'
import { ClientId, Code, IN_DETAIL, Text } from './text.tsx'

const MOST_DENIALS = 20

const OUTCOMES = {
  passed: 'passed on unchanged',
  changed: 'passed on, rewritten',
  dropped: 'not passed on',
  made: 'sent by mproxy itself',
}

export const yesOrNo = (flag: boolean): string => (flag ? 'yes' : 'no')

const timeOf = ({ time }: ClientEvent): string =>
  `${formatDate(time)}.${String(Math.floor(time % 1000)).padStart(3, '0')}`

const willText = (will: EventMessage): string =>
  `${will.topic}, QoS ${will.qos}${will.retain ? ', retained' : ''}: ${describePayload(will, 200)}`

/** A packet's fields in words, one line for each item of a list. Comparing those of both sides finds the rewrites. */
function fieldsOf(event: PacketEvent): Map<string, string[]> {
  const fields = new Map<string, string[]>()
  const add = (label: string, ...lines: unknown[]) => fields.set(label, lines.slice(0, 100).map(String))
  const named = (code: number): string => codeName(event.type, code, event.client.version)
  if (event.type === 'publish') {
    add('Topic', event.topic)
    add('QoS', event.qos)
    add('Retain', yesOrNo(event.retain))
    if (event.dup) add('Duplicate', 'yes')
  }
  if (event.type === 'connect') {
    add('Client id', event.clientId)
    add('Password', event.hasPassword ? 'given' : 'none')
    add('Clean start', yesOrNo(event.cleanStart))
    add('Keep-alive', `${event.keepAlive} s`)
    if (event.will) add('Will', willText(event.will))
  }
  if ('filters' in event) {
    const lines = event.filters.map((item) => ('qos' in item ? `${item.filter} (QoS ${item.qos})` : item.filter))
    add(lines.length > 100 ? 'First filters' : 'Filters', ...lines.slice(0, 100))
  }
  if ('code' in event) add('Code', named(event.code))
  if ('codes' in event) add('Codes', ...event.codes.slice(0, 100).map(named))
  if ('sessionPresent' in event) add('Session present', yesOrNo(event.sessionPresent))
  if ('packetId' in event && event.packetId) add('Packet id', event.packetId)
  const { userProperties, ...properties } = ('properties' in event && event.properties) || {}
  for (const [name, value] of Object.entries(properties)) {
    const words = name.replace(/[A-Z]/g, (capital) => ` ${capital.toLowerCase()}`)
    add(words.charAt(0).toUpperCase() + words.slice(1), value)
  }
  if (userProperties) add('User properties', ...userProperties.slice(0, 100).map((pair) => pair.join(': ')))
  return fields
}

function Lines({ lines = [] }: { lines?: string[] }) {
  if (lines.length === 0) return <i class="faint">none</i>
  return (
    <div>
      {lines.map((line) => (
        <div>
          <Code value={line} />
        </div>
      ))}
    </div>
  )
}

function fieldFacts(before: PacketEvent, after: PacketEvent): Fact[] {
  const [was, is] = [fieldsOf(before), fieldsOf(after)]
  return [...new Set([...was.keys(), ...is.keys()])].map((label) => [
    label,
    JSON.stringify(was.get(label)) === JSON.stringify(is.get(label)) ? (
      <Lines lines={was.get(label)} />
    ) : (
      <div class="rewrite">
        <span>before</span>
        <Lines lines={was.get(label)} />
        <span>after</span>
        <Lines lines={is.get(label)} />
      </div>
    ),
  ])
}

function Refusal({ event, denial }: { event: PacketEvent; denial: EventDenial }) {
  const { action, topic, by, rule, reason, detail, shadow } = denial
  const link = explainLink(event, denial)
  return (
    <section class={shadow ? 'callout warn' : 'callout bad'}>
      <header>
        <h3>
          {shadow ? 'Would be refused' : 'Refused'} by <Text value={by} />
        </h3>
        {link && <a href={link}>Explain</a>}
      </header>
      <Facts
        facts={[
          ['Request', event.type !== 'publish' && topic !== undefined && <Code value={`${action} ${topic}`} />],
          ['Rule', rule && <Code value={rule} />],
          ['Reason', <Text value={reason} most={IN_DETAIL} />],
          ['Detail', detail && <Text value={detail} most={IN_DETAIL} />],
        ]}
      />
    </section>
  )
}

function Packet({ event, denials }: { event: PacketEvent; denials: EventDenial[] }) {
  const [before, after] = event.direction === 'up' ? [event, atBroker(event)] : [atBroker(event), event]
  const hasNewPayload = event.broker && 'payload' in event.broker
  return (
    <>
      {denials.slice(0, MOST_DENIALS).map((denial) => (
        <Refusal event={event} denial={denial} />
      ))}
      {denials.length > MOST_DENIALS && <p class="faint">And {denials.length - MOST_DENIALS} more refusals.</p>}
      <Facts
        facts={[
          ['Time', timeOf(event)],
          ['Direction', `${event.direction === 'up' ? 'to the broker' : 'to the device'}, ${formatSize(event.size)}`],
          ['Outcome', OUTCOMES[event.outcome]],
          ...fieldFacts(before, after),
        ]}
      />
      {before.type === 'publish' && <PayloadView title={hasNewPayload ? 'Payload before' : 'Payload'} of={before} />}
      {after.type === 'publish' && hasNewPayload && <PayloadView title="Payload after" of={after} />}
    </>
  )
}

interface DetailProps {
  event: ClientEvent
  /** Picks one of a packet's refusals. */
  only?: EventDenial
  /** The message to compare it with. */
  previous?: PublishEvent
}

export function PacketDetail({ event, only, previous }: DetailProps) {
  const { client } = event
  return (
    <>
      <div class="buttons">
        {route.value.view !== 'timeline' && (
          <a href={timelineLink(client, { at: packetKey(event) })}>Show in its timeline</a>
        )}
        {event.type === 'publish' && <PublishButton again={event} />}
      </div>
      {'outcome' in event && <Packet event={event} denials={only ? [only] : (event.denials ?? [])} />}
      {event.type === 'publish' && previous && <DifferenceView before={previous} after={event} />}
      {event.type === 'note' && (
        <Facts
          facts={[
            ['Time', timeOf(event)],
            ['Noticed', <Code value={event.code} />],
            ['Detail', <Text value={event.detail} most={IN_DETAIL} />],
          ]}
        />
      )}
      {event.type === 'closed' && (
        <Facts
          facts={[
            ['Time', timeOf(event)],
            ['Cause', event.cause],
            ['Reason', <Text value={event.reason} most={IN_DETAIL} />],
            ['Hint', event.hint && <Text value={event.hint} most={IN_DETAIL} />],
          ]}
        />
      )}
      <Section title="Client">
        <Facts
          facts={[
            [
              'Id',
              <a class="mono" href={timelineLink(client)}>
                <ClientId id={client.id} />
              </a>,
            ],
            ['Username', client.username !== undefined && <Code value={client.username} />],
            ['Tenant', client.tenant !== undefined && <Code value={client.tenant} />],
            ['Address', <Code value={formatAddress(client)} />],
            ['Protocol', `MQTT ${versionName(client.version)}`],
          ]}
        />
      </Section>
    </>
  )
}
