import type { ExplainResult } from '../../admin/api-types.ts'
import { sentence } from '../data/format.ts'
import { Facts } from '../parts/controls.tsx'
import { Section } from '../parts/pane.tsx'
import { Code, IN_DETAIL, plain, Text } from '../parts/text.tsx'

function Rule({ rule, file, line }: Pick<ExplainResult, 'rule' | 'file' | 'line'>) {
  const place = file && [file, line].filter(Boolean).join(':')
  return (
    <>
      {rule && <Code value={rule} />}{' '}
      {place && (
        <span class="mono faint" title={plain(place)}>
          <Text value={place.replace(/^.*[/\\]/, '')} />
        </span>
      )}
    </>
  )
}

export function Explanation({ result }: { result: ExplainResult }) {
  const { allowed, shadow, connects, action, topic, client, by, rule, file, reason, brokerTopic, misses, notes } =
    result
  const [tone, verdict] = shadow ? ['warn', 'Refused in shadow'] : allowed ? ['good', 'Allowed'] : ['bad', 'Refused']
  return (
    <div class="card explanation">
      <header class={tone}>
        <h2>{verdict}</h2>
        <Code value={`${action} ${topic}`} />
      </header>
      <Facts
        facts={[
          ['Because', <Text value={connects ? reason : `the client cannot connect: ${reason}`} most={IN_DETAIL} />],
          ['Decided by', <Text value={by} />],
          ['Rule', (rule || file) && <Rule {...result} />],
          ['Mode', shadow && 'shadow: the proxy reports this, and lets it pass'],
          ['Tenant', client.tenant !== undefined && <Code value={client.tenant} />],
          ['At the broker', brokerTopic !== undefined && <Code value={brokerTopic} />],
        ]}
      />
      {misses.length > 0 && (
        <Section title="Rules that came nearest">
          <ul class="items">
            {misses.map((miss) => (
              <li>
                <div>
                  <Rule {...miss} />
                  {miss.why.map((why) => (
                    <p class="soft">
                      <Text value={why} most={IN_DETAIL} />
                    </p>
                  ))}
                </div>
              </li>
            ))}
          </ul>
        </Section>
      )}
      {notes.length > 0 && (
        <Section title="Notes">
          {notes.map((note) => (
            <p class="soft">
              <Text value={sentence(note)} most={IN_DETAIL} />
            </p>
          ))}
        </Section>
      )}
    </div>
  )
}
