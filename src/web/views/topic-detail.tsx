import { useMemo, useState } from 'preact/hooks'
import { describeContent } from '../../observe/events/describe.ts'
import { counted } from '../../runtime/text/quantities.ts'
import { Capture } from '../data/capture.ts'
import { useCaller } from '../data/contact.ts'
import { formatCount, formatMoment } from '../data/format.ts'
import { linkTo, type Parameters, refine, timelineLink } from '../data/route.ts'
import { atBroker } from '../data/sides.ts'
import { useTap } from '../data/tap.ts'
import { numbersIn, TopicLog, type TopicMessage } from '../data/topic-log.ts'
import { type TopicNode, type TopicTree, topicOf } from '../data/topic-tree.ts'
import { tapSince, type Watch } from '../data/use-watch.ts'
import { Facts } from '../parts/controls.tsx'
import { DifferenceView } from '../parts/difference.tsx'
import { yesOrNo } from '../parts/packet-detail.tsx'
import { Section } from '../parts/pane.tsx'
import { PayloadView } from '../parts/payload.tsx'
import { PublishButton } from '../parts/publish-dialog.tsx'
import { ClientName, Code, IN_DETAIL, plain, Text } from '../parts/text.tsx'
import { ValueChart } from '../parts/value-chart.tsx'

const MOST_LISTED = 20
const MOST_CHOICES = 200

interface Props {
  node: TopicNode
  watch: Watch<TopicTree>
  parameters: Parameters
}

/** Sparkplug's data names its metrics by aliases, which the proxy learns from the births that the same tap passes. */
const withBirths = (topic: string): string => topic.replace(/((?:^|\/)spBv1\.0\/[^/]+\/)[ND](?:DATA|CMD)\//, '$1+/')

/** The topic has a tap of its own, since in a burst the tree's skips most of any one topic. */
function useTopicLog(topic: string, { capture: tree, paused, since }: Watch<TopicTree>): Capture<TopicLog> {
  const capture = useMemo(() => {
    const from = paused ? undefined : tapSince(since)
    const own = new Capture(new TopicLog(topic), from)
    if (from === undefined) tree.copyTo(own, ({ type }) => type === 'publish')
    return own
  }, [topic, tree])
  useTap(
    { topic: withBirths(topic), types: 'publish', maxRate: 200, maxPayload: IN_DETAIL, present: false },
    capture,
    paused,
  )
  return capture
}

function Numbers({ messages, chosen }: { messages: TopicMessage[]; chosen: string | undefined }) {
  const { paths, path, points } = useMemo(() => {
    const all = new Set<string>()
    for (const entry of messages.toReversed()) {
      for (const name of numbersIn(entry).keys()) if (all.size < MOST_CHOICES) all.add(name)
    }
    const paths = [...all]
    const path = chosen !== undefined && all.has(chosen) ? chosen : paths[0]
    const points = messages.flatMap((entry): [number, number][] => {
      const value = numbersIn(entry).get(path ?? '')
      return value === undefined ? [] : [[entry.event.time, value]]
    })
    return { paths, path, points }
  }, [messages.at(-1), chosen])
  if (path === undefined) return null
  return (
    <section aria-label="Chart">
      <header>
        <h3>Chart</h3>
        <select
          aria-label="Number to chart"
          value={path}
          onChange={(event) => refine({ chart: event.currentTarget.value })}
        >
          {paths.map((each) => (
            <option key={each} value={each}>
              {plain(each)}
            </option>
          ))}
        </select>
      </header>
      <ValueChart points={points} />
    </section>
  )
}

function Messages({ node, watch, parameters }: Props) {
  const topic = topicOf(node)
  const { collected, missed } = useTopicLog(topic, watch)
  const { messages } = collected
  /** The list stands still while one of its messages is being read. */
  const [picked, setPicked] = useState<{ entry: TopicMessage; among: TopicMessage[] }>()
  const isOperator = useCaller().role === 'operator'
  const listed = picked?.among ?? messages
  const entry = picked?.entry ?? messages.at(-1)
  const previous = entry && listed[listed.indexOf(entry) - 1]
  const event = entry?.event ?? node.last
  if (!event) return null
  const message = entry?.message ?? atBroker(event)
  return (
    <>
      <div class="buttons">
        <a href={linkTo('traffic', { topic })}>Watch its traffic</a>
        <PublishButton again={event} />
        {picked && (
          <button type="button" onClick={() => setPicked(undefined)}>
            Show the latest
          </button>
        )}
      </div>
      <Numbers messages={messages} chosen={parameters.chart} />
      {missed > 0 && <p class="warn">It is too busy to follow: {counted(missed, 'event')} skipped.</p>}
      <PayloadView title={picked ? 'Value' : 'Last value'} of={message} />
      {previous && <DifferenceView before={previous.message} after={message} />}
      <Facts
        facts={[
          ['Topic', <Code value={topic} />],
          ['At the device', event.topic !== topic && <Code value={event.topic} />],
          ['Time', formatMoment(event.time)],
          [
            event.direction === 'up' ? 'From' : 'To',
            <a class="mono" href={timelineLink(event.client)}>
              <ClientName client={event.client} />
            </a>,
          ],
          ['QoS', event.qos],
          ['Retain', yesOrNo(message.retain)],
        ]}
      />
      {isOperator && listed.length > 1 && (
        <Section title="Last messages">
          <ol class="messages">
            {listed
              .slice(-MOST_LISTED)
              .reverse()
              .map((each) => (
                <li key={each.id}>
                  <button
                    type="button"
                    class="quiet mono"
                    aria-pressed={each === picked?.entry}
                    onClick={() => setPicked({ entry: each, among: [...listed] })}
                  >
                    <span class="faint">{formatMoment(each.event.time)}</span>
                    <span class="cut">
                      <Text value={describeContent(each.message, 100)} />
                    </span>
                  </button>
                </li>
              ))}
          </ol>
        </Section>
      )}
    </>
  )
}

export function TopicDetail(props: Props) {
  const { node } = props
  const topic = topicOf(node)
  return (
    <>
      {node.last && <Messages key={node.id} {...props} />}
      {node.children.size > 0 && (
        <>
          <div class="buttons">
            <a href={linkTo('traffic', { topic: `${topic}/#` })}>Watch all below it</a>
          </div>
          <Facts
            facts={[
              ['Topic', !node.last && <Code value={topic} />],
              ['Holds', counted(node.topics, 'topic')],
              ['Published', formatCount(node.published)],
              ['Delivered', formatCount(node.delivered)],
            ]}
          />
        </>
      )}
    </>
  )
}
