import { useState } from 'preact/hooks'
import type { BanResult, ClientDetail } from '../../admin/api-types.ts'
import { versionName } from '../../observe/events/describe.ts'
import { counted, formatAge, formatSize } from '../../runtime/text/quantities.ts'
import { useCaller } from '../data/contact.ts'
import { clientParameters } from '../data/explain-link.ts'
import { formatAddress, formatCount, formatDate, sentence } from '../data/format.ts'
import { linkTo, refine, timelineLink } from '../data/route.ts'
import { usePoll } from '../data/use-poll.ts'
import { Facts, Tag } from '../parts/controls.tsx'
import { yesOrNo } from '../parts/packet-detail.tsx'
import { Pane, Section } from '../parts/pane.tsx'
import { PayloadView } from '../parts/payload.tsx'
import { ClientName, Code, Text } from '../parts/text.tsx'
import { BanDialog, BanNotice } from './ban-dialog.tsx'
import { KickDialog } from './kick-dialog.tsx'

const MOST_ITEMS = 200

const code = (text?: string) => text !== undefined && <Code value={text} />

function Subscriptions({ client: { subscriptions, subscriptionCount } }: { client: ClientDetail }) {
  const shown = subscriptions.slice(0, MOST_ITEMS)
  return (
    <Section title="Subscriptions">
      {shown.length === 0 && <p class="faint">None were made on this connection.</p>}
      <ul class="items">
        {shown.map(({ filter, qos, brokerFilter, granted }) => (
          <li key={filter}>
            <div class="mono">
              <Text value={filter} />
              {brokerFilter !== undefined && (
                <div class="faint" title="At the broker">
                  <Text value={`→ ${brokerFilter}`} />
                </div>
              )}
            </div>
            <Tag>{granted ? `QoS ${qos}` : 'pending'}</Tag>
          </li>
        ))}
      </ul>
      {subscriptionCount > shown.length && (
        <p class="faint">And {formatCount(subscriptionCount - shown.length)} more.</p>
      )}
    </Section>
  )
}

function Credentials({ client: { attributes, withheldAttributes, grants, certificate } }: { client: ClientDetail }) {
  const lines = [
    ...Object.entries(attributes).map(([name, value]) => `${name} = ${JSON.stringify(value)}`),
    ...withheldAttributes.map((name) => `${name} (withheld)`),
  ]
  const list = (items: string[]) =>
    items.length > 0 && items.slice(0, MOST_ITEMS).map((item) => <div>{code(item)}</div>)
  if (lines.length === 0 && !grants && !certificate) return null
  return (
    <Section title="Credentials">
      <Facts
        facts={[
          ['Attributes', list(lines)],
          ['Grants', grants && (list(grants.map((grant) => JSON.stringify(grant))) || 'none')],
          ['Certificate', list(Object.entries(certificate?.subject ?? {}).map((part) => part.join('=')))],
          ['Fingerprint', code(certificate?.fingerprint256)],
          ['Valid until', certificate?.validTo && formatDate(certificate.validTo)],
        ]}
      />
    </Section>
  )
}

function Details({ client, now }: { client: ClientDetail; now: number }) {
  const { messages, bytes, refusals, will } = client
  return (
    <>
      <Facts
        facts={[
          ['Username', code(client.username)],
          ['Tenant', code(client.tenant)],
          ['Prefix', code(client.prefix || undefined)],
          ['Address', code(formatAddress(client))],
          ['Listener', code(client.listener)],
          ['Protocol', `MQTT ${versionName(client.version)}`],
          ['Clean start', yesOrNo(client.cleanStart)],
          ['Keep-alive', client.keepAlive === 0 ? 'off' : `${client.keepAlive} s`],
          ['Connected', formatDate(client.connectedAt)],
          ['Expires', client.expiresAt && formatDate(client.expiresAt)],
        ]}
      />
      <Section title="Activity">
        <Facts
          facts={[
            ['Last heard', `${formatAge(now - client.lastActivity)} ago`],
            ['Published', counted(messages.up, 'message')],
            ['Delivered', counted(messages.down, 'message')],
            ['Bytes', `${formatSize(bytes.up)} sent, ${formatSize(bytes.down)} received`],
            ['Refusals', <span class={refusals > 0 ? 'bad' : undefined}>{formatCount(refusals)}</span>],
          ]}
        />
      </Section>
      <Subscriptions client={client} />
      <Credentials client={client} />
      {will && (
        <>
          <Section title="Will">
            <Facts
              facts={[
                ['Topic', code(will.topic)],
                ['QoS', will.qos],
                ['Retain', yesOrNo(will.retain)],
              ]}
            />
          </Section>
          <PayloadView title="Will payload" of={will} />
        </>
      )}
    </>
  )
}

/** The narrowest ban that keeps this device out: an id alone would hit its namesakes too. */
const keysOf = ({ id, username, tenant, address }: ClientDetail) =>
  id ? { clientId: id, username, tenant } : { username, tenant, address }

export function ClientPane({ connection, now, onKicked }: { connection: string; now: number; onKicked(): void }) {
  const { answer: client, failure } = usePoll<ClientDetail>(`clients/${encodeURIComponent(connection)}`, 2000)
  const [kick, setKick] = useState<'asking' | 'done'>()
  const [ban, setBan] = useState<'asking' | BanResult>()
  const isOperator = useCaller().role === 'operator'
  const hasEnded = kick === 'done' || failure?.status === 404
  // By id where there is one, so that the view follows the client when it connects again.
  const who = client?.id ? { clientId: client.id, tenant: client.tenant } : { connection }

  function onDialogClose(wasKicked: boolean): void {
    setKick(wasKicked ? 'done' : undefined)
    if (wasKicked) onKicked()
  }

  function onBanClose(result: BanResult | undefined): void {
    setBan(result)
    if (result) onKicked()
  }

  return (
    <Pane
      label="Client"
      title={<span class="mono">{client ? <ClientName client={client} /> : 'Client'}</span>}
      takesFocus
      onClose={() => refine({ open: undefined })}
    >
      {(hasEnded || failure) && (
        <p class="callout warn" role="status">
          {hasEnded ? 'This connection has ended.' : <Text value={sentence(failure?.message ?? '')} />}
        </p>
      )}
      {typeof ban === 'object' && <BanNotice ban={ban} />}
      {client && (
        <>
          <div class="buttons">
            <a href={timelineLink(client)}>Timeline</a>
            <a href={linkTo('traffic', who)}>Traffic</a>
            <a href={linkTo('refusals', who)}>Refusals</a>
            <a href={linkTo('explain', clientParameters(client))}>Explain</a>
            {isOperator && (
              <>
                <button
                  type="button"
                  class="risky"
                  aria-disabled={hasEnded}
                  onClick={() => hasEnded || setKick('asking')}
                >
                  Kick…
                </button>
                <button type="button" class="risky" onClick={() => setBan('asking')}>
                  Ban…
                </button>
              </>
            )}
          </div>
          <Details client={client} now={now} />
          {kick === 'asking' && <KickDialog client={client} onClose={onDialogClose} />}
          {ban === 'asking' && <BanDialog keys={keysOf(client)} onClose={onBanClose} />}
        </>
      )}
    </Pane>
  )
}
