import { counted } from '../../runtime/text/quantities.ts'
import { Counts, type LeftOut } from './counts.ts'
import { byText, quoted, usesClientId } from './names.ts'
import { type Events, eachRequest } from './requests.ts'
import { type LearnedRule, rulesOf } from './rules.ts'
import { formatSection } from './section.ts'
import { VARIES } from './topic-tree.ts'

export interface Learned {
  /** A config's `acl` section. Its comments repeat the remarks, and those of the recording. */
  section: string
  remarks: string[]
}

const LONGEST_EXAMPLE = 80
const SUCH_AS = ', such as '

function leftOut({ count, example = '' }: LeftOut, why: string): string | false {
  const shown = quoted(example.slice(0, LONGEST_EXAMPLE).replaceAll(VARIES, '+'))
  return count > 0 && `left out ${counted(count, 'request')} ${why}${SUCH_AS}${shown}`
}

function remarksOn(counts: Counts, rules: LearnedRule[]): string[] {
  const refusers = [...counts.refused].sort(([a], [b]) => byText(a, b))
  const refused = refusers.reduce((sum, [, count]) => sum + count, 0)
  const by = refusers.map(([name, count]) => `${count} by ${name.slice(0, LONGEST_EXAMPLE)}`).join(', ')
  return [
    refused > 0 && `left out ${counted(refused, 'request')} refused at the time (${by})`,
    leftOut(counts.unsayableTopics, 'on topics with "${", which a rule would read as a variable'),
    leftOut(counts.unsayableNames, 'of clients with a name that no rule can spell ("*", "${", or very long)'),
    leftOut(counts.tooVaried, 'on topics too varied to keep track of'),
    counts.clientGroups.mixed &&
      'there were too many tenants or kinds of name to keep apart, so a rule may fit more clients than needed it',
    counts.shadowed > 0 && `the rules allow ${counted(counts.shadowed, 'request')} that only shadow mode let pass`,
    counts.hasGrants && 'some clients brought grants; the rules allow what they did without those too',
    rules.some(({ condition }) => !condition.username) &&
      'some clients have no username, so their rules hold for whoever takes such a client id',
    rules.some(({ topics }) => usesClientId(topics)) &&
      'rules with the client id in a topic need auth.clientId, or a client can take any id, and its topics with it',
    rules.length === 0 && 'there is no traffic to learn from, so this section refuses everything',
  ].filter((remark) => remark !== false)
}

/** The least rules that allow what a recording holds. */
export async function learn(recording: Events & { remarks: string[] }, counts = new Counts()): Promise<Learned> {
  const unseen = await eachRequest(recording, (request) => counts.add(request))
  const rules = rulesOf(counts)
  const remarks = [...remarksOn(counts, rules), ...unseen]
  const summary = `Learned from ${counted(counts.learned, 'request')} of ${counts.clients.describe('client')}.`
  // Without the examples: a config may yet pass through a tool that fills in `${…}`, in comments too.
  const notes = [...recording.remarks, ...remarks.map((remark) => remark.split(SUCH_AS)[0])].map(
    (remark) => `note: ${remark}`,
  )
  return { section: formatSection(rules, [summary, ...notes]), remarks }
}
