import { useLayoutEffect } from 'preact/hooks'
import { describeContent } from '../../observe/events/describe.ts'
import { counted } from '../../runtime/text/quantities.ts'
import { formatCount, formatMoment } from '../data/format.ts'
import { type Parameters, refine } from '../data/route.ts'
import { atBroker } from '../data/sides.ts'
import { useRedraw } from '../data/store.ts'
import { type TopicNode, TopicTree, topicOf } from '../data/topic-tree.ts'
import { watcher } from '../data/use-watch.ts'
import { Icon } from '../parts/icon.tsx'
import { LongList } from '../parts/long-list.tsx'
import { Pane } from '../parts/pane.tsx'
import { IN_DETAIL, Text } from '../parts/text.tsx'
import { WatchEmpty, WatchFooter, WatchToolbar } from '../parts/watch-bars.tsx'
import { TopicDetail } from './topic-detail.tsx'

const useTopics = watcher({
  create: () => new TopicTree(),
  fixed: { types: 'publish', maxRate: 2000, maxPayload: IN_DETAIL },
  since: 'all',
})

const ROOT_LEVEL = '#'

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
          <Text value={describeContent(atBroker(last), 200)} />
        </span>
      ) : (
        <span class="cut faint">{counted(node.topics, 'topic')}</span>
      )}
      <span class="count number soft">{formatCount(node.published)}</span>
      <span class="count number soft">{formatCount(node.delivered)}</span>
      <span class="time number faint">{last && formatMoment(last.time)}</span>
    </>
  )
}

export function Topics({ parameters }: { parameters: Parameters }) {
  const watch = useTopics(parameters)
  const tree = watch.capture.collected
  const redraw = useRedraw()
  // The level above a topic such as `/a` has an empty name, which no parameter can hold.
  const selected =
    parameters.open === undefined ? undefined : tree.find(parameters.open === ROOT_LEVEL ? '' : parameters.open)
  const setSelected = (node: TopicNode | undefined): void => refine({ open: node && (topicOf(node) || ROOT_LEVEL) })
  const rows = tree.rows()

  useLayoutEffect(() => {
    for (let node = selected?.parent; node; node = node.parent) node.open = true
    redraw()
  }, [selected])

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
              The tree grows from the messages that pass through the proxy.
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
                <Text value={topicOf(selected)} />
              </span>
            }
            onClose={() => setSelected(undefined)}
          >
            <TopicDetail node={selected} watch={watch} parameters={parameters} />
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
