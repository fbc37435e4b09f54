import { useLayoutEffect, useState } from 'preact/hooks'
import { describePayload } from '../../observe/events/describe.ts'
import { counted } from '../../runtime/text/quantities.ts'
import { formatClock, formatCount, formatInstant } from '../data/format.ts'
import { linkTo, type Parameters } from '../data/route.ts'
import { atBroker } from '../data/sides.ts'
import { useRedraw } from '../data/store.ts'
import { type TopicNode, TopicTree, topicOf } from '../data/topic-tree.ts'
import { watcher } from '../data/use-watch.ts'
import { Facts } from '../parts/controls.tsx'
import { Icon } from '../parts/icon.tsx'
import { LongList } from '../parts/long-list.tsx'
import { yesOrNo } from '../parts/packet-detail.tsx'
import { Pane, Section } from '../parts/pane.tsx'
import { PayloadView } from '../parts/payload.tsx'
import { ClientName, Code, IN_DETAIL, Text } from '../parts/text.tsx'
import { WatchEmpty, WatchFooter, WatchToolbar } from '../parts/watch-bars.tsx'

const useTopics = watcher(() => new TopicTree(), { types: 'publish', maxRate: 2000, maxPayload: IN_DETAIL })

function TopicCells({ node, onToggle }: { node: TopicNode; onToggle(): void }) {
  const { name, level, children, last } = node
  function toggle(event: Event): void {
    event.stopPropagation()
    onToggle()
  }
  return (
    <>
      <span class="level" style={{ '--level': level - 1 }}>
        <span class="twisty" aria-hidden="true" onClick={children.size > 0 ? toggle : undefined}>
          {children.size > 0 && <Icon name="next" />}
        </span>
        <span class="cut mono">{name === '' ? <i class="faint">empty level</i> : <Text value={name} />}</span>
      </span>
      {last ? (
        <span class="cut mono soft">
          <Text value={describePayload(atBroker(last), 200)} />
        </span>
      ) : (
        <span class="cut faint">{counted(node.topics, 'topic')}</span>
      )}
      <span class="count number soft">{formatCount(node.published)}</span>
      <span class="count number soft">{formatCount(node.delivered)}</span>
      <span class="time number faint">{last && formatClock(last.time)}</span>
    </>
  )
}

function TopicDetail({ node }: { node: TopicNode }) {
  const { last, children } = node
  const topic = topicOf(node)
  return (
    <>
      <div class="buttons">
        <a href={linkTo('traffic', { topic: children.size > 0 ? `${topic}/#` : topic })}>Watch its traffic</a>
      </div>
      <Facts
        facts={[
          ['Topic', <Code value={topic} />],
          ['Holds', children.size > 0 && counted(node.topics, 'topic')],
          ['Published', formatCount(node.published)],
          ['Delivered', formatCount(node.delivered)],
        ]}
      />
      {last && (
        <>
          <PayloadView title="Last value" of={atBroker(last)} />
          <Section title="Last message">
            <Facts
              facts={[
                ['Time', formatInstant(last.time)],
                [
                  last.direction === 'up' ? 'From' : 'To',
                  <a class="mono" href={linkTo('clients', { open: last.client.connection })}>
                    <ClientName client={last.client} />
                  </a>,
                ],
                ['At the device', last.topic !== topic && <Code value={last.topic} />],
                ['QoS', last.qos],
                ['Retain', yesOrNo(atBroker(last).retain)],
              ]}
            />
          </Section>
        </>
      )}
    </>
  )
}

export function Topics({ parameters }: { parameters: Parameters }) {
  const watch = useTopics(parameters)
  const tree = watch.collected
  const redraw = useRedraw()
  const [selected, setSelected] = useState<TopicNode>()
  const rows = tree.rows()
  useLayoutEffect(() => setSelected(undefined), [tree])

  function toggle(node: TopicNode): void {
    node.open = !node.open
    redraw()
  }

  function setAllOpen(open: boolean): void {
    tree.setAllOpen(open)
    redraw()
  }

  function onKey(key: string): boolean {
    if (!selected) return false
    const { children, open, parent, sorted } = selected
    const isBranch = children.size > 0
    if (key === 'Enter' || key === ' ' || (isBranch && key === (open ? 'ArrowLeft' : 'ArrowRight'))) toggle(selected)
    else if (key === 'ArrowRight') setSelected(sorted?.[0] ?? selected)
    else if (key === 'ArrowLeft') setSelected(parent?.parent ? parent : selected)
    else return false
    return true
  }

  return (
    <>
      <WatchToolbar watch={watch} parameters={parameters}>
        <button type="button" class="quiet" onClick={() => setAllOpen(true)}>
          Expand all
        </button>
        <button type="button" class="quiet" onClick={() => setAllOpen(false)}>
          Collapse all
        </button>
      </WatchToolbar>
      <div class="split">
        <div class="list topics">
          <div class="row headings" aria-hidden="true">
            <span>Topic at the broker</span>
            <span>Last value</span>
            <span class="count number">Published</span>
            <span class="count number">Delivered</span>
            <span class="time number">Last seen</span>
          </div>
          {rows.length === 0 ? (
            <WatchEmpty watch={watch} title="No topics yet">
              The tree grows from the messages that pass while this view is open.
            </WatchEmpty>
          ) : (
            <LongList<TopicNode>
              kind="tree"
              label="Topics"
              rows={rows}
              selected={selected}
              onSelect={setSelected}
              onKey={onKey}
              draw={(node) => ({
                class: 'row',
                'aria-level': node.level,
                'aria-expanded': node.children.size > 0 ? node.open : undefined,
                'aria-posinset': (node.parent?.sorted?.indexOf(node) ?? 0) + 1,
                'aria-setsize': node.parent?.children.size,
                children: <TopicCells node={node} onToggle={() => toggle(node)} />,
              })}
            />
          )}
        </div>
        {selected && (
          <Pane
            label="Topic"
            title={
              <span class="mono">
                <Text value={selected.name} />
              </span>
            }
            onClose={() => setSelected(undefined)}
          >
            <TopicDetail node={selected} />
          </Pane>
        )}
      </div>
      <WatchFooter watch={watch}>
        <span>{counted(tree.root.topics, 'topic')}</span>
        {tree.leftOut > 0 && <span class="warn">The tree is full: {counted(tree.leftOut, 'message')} left out</span>}
      </WatchFooter>
    </>
  )
}
