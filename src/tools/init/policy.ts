import { formatPlace } from '../../config/problem.ts'
import { flagOf, problemAt, type Setting } from './conf-lines.ts'
import type { Draft } from './draft.ts'
import { type Access, leftOut, requireSome, type Taken } from './listeners.ts'
import { LOGIN_HOOK, LOGIN_HOOK_FILE } from './login-hook.ts'
import { last, type Original } from './original.ts'
import { realPath } from './paths.ts'

export interface Policy {
  listeners: Taken[]
  /** What the broker goes on checking by itself. Without it, the broker admits mproxy alone. */
  atBroker: Access | undefined
  allowsEmptyId: boolean
  /** Whether `clientid_prefixes` has moved from the broker to the login hook. */
  checksPrefix: boolean
  sections: { auth?: object | undefined; acl?: object | undefined; hooks?: object[] | undefined }
}

const fileOf = (setting: Setting | undefined) => setting && realPath(setting.value)
const namesOf = (listeners: Taken[]): string[] => listeners.flatMap(({ entries }) => entries.map(({ name }) => name))
const admitsNobody = ({ anonymous, passwordFile, identity }: Access): boolean =>
  !anonymous && !passwordFile && !identity
const admitsAnyName = ({ anonymous, passwordFile }: Access): boolean => anonymous && !passwordFile
const mountOf = ({ source }: Taken) => last(source.settings, 'mount_point')

const NOBODY =
  'with neither password_file nor "allow_anonymous true", Mosquitto 2 admits nobody; for a config of 1.6, add "allow_anonymous true"'

/** Whether a broker that checks `a` on a plain listener admits just the clients that `b` admits. */
export const isSameAccess = (a: Access, b: Access): boolean =>
  !b.requiresCertificate &&
  !b.usernameAsClientId &&
  a.anonymous === b.anonymous &&
  fileOf(a.passwordFile) === fileOf(b.passwordFile) &&
  fileOf(a.aclFile) === fileOf(b.aclFile)

function theOnly(key: 'passwordFile' | 'aclFile', listeners: Taken[]): Setting | undefined {
  const [first, ...others] = listeners.flatMap(({ access }) => access[key] ?? [])
  const other = others.find((setting) => fileOf(setting) !== fileOf(first))
  if (!first || !other) return first
  const message = `this ${other.name} differs from that of ${formatPlace(first.place)}, and mproxy has one for all listeners; use one file, or run one mproxy for each`
  throw problemAt(other, message)
}

/** Every listener has the same checks, so the broker keeps them, and is no more open on loopback than it was. */
function sharedWithBroker(access: Access, listeners: Taken[], draft: Draft): Policy['sections'] {
  const { anonymous, passwordFile, aclFile } = access
  if (admitsNobody(access)) draft.remark(NOBODY, listeners[0]?.source.opened)
  const mount = aclFile && listeners.map(mountOf).find(Boolean)
  draft.note(mount, 'acl_file stays with the broker alone, since it names topics with their mount_point')
  return {
    auth: passwordFile && { anonymous: anonymous || undefined, passwordFile: passwordFile.value },
    acl: aclFile && !mount ? { file: aclFile.value } : undefined,
  }
}

function aclOf(listeners: Taken[], original: Original, draft: Draft): object | undefined {
  const file = theOnly('aclFile', listeners)
  if (!file) return undefined
  for (const listener of listeners.filter(({ access }) => access.aclFile)) {
    const [mount, { identity }] = [mountOf(listener), listener.access]
    if (mount) {
      const message =
        'acl_file names topics with their mount_point, which mproxy does not see, and the broker cannot apply it to these listeners; see docs/guides/tenants.md'
      throw problemAt(mount, message)
    }
    if (identity?.name === 'use_subject_as_username') throw problemAt(identity, SUBJECT_MATTERS)
  }
  const retainCheck = last(original.general, 'check_retain_source')
  if (flagOf(retainCheck)) {
    const message =
      'check_retain_source needs the ACL at the broker, which will know no usernames; clear the retained messages of users who have lost access, and set it to false'
    throw problemAt(retainCheck ?? file, message)
  }
  draft.note(
    file,
    'mproxy alone applies acl_file, so an offline queue also counts messages that its client may not read, and a retained message outlasts its publisher’s access',
  )
  const open = listeners.filter(({ access }) => !access.aclFile)
  draft.note(open[0]?.source.opened, 'a listener without acl_file keeps all topics, but of those under $, only $SYS')
  const rule = { id: 'no-acl-file', allow: 'all', topics: ['#', '$SYS/#'], when: { listener: namesOf(open) } }
  return { file: file.value, rules: open.length > 0 ? [rule] : undefined }
}

const SUBJECT_MATTERS =
  'use_subject_as_username cannot be carried over where topics or ids depend on the username, since mproxy takes one field of the subject; change to use_identity_as_username'

function authOf(listeners: Taken[], draft: Draft): object | undefined {
  const passwordFile = theOnly('passwordFile', listeners)
  const identity = listeners.find(({ access }) => access.identity)?.access.identity
  if (identity && listeners.some(({ access }) => access.requiresCertificate && !access.identity)) {
    const message = `another listener has require_certificate without ${identity.name}, and mproxy would take a certificate for a login there too; make them alike, or run one mproxy for each`
    throw problemAt(identity, message)
  }
  const usesNames = listeners.some(({ access }) => access.aclFile)
  if (!usesNames && listeners.every(({ access }) => admitsAnyName(access))) return undefined

  for (const { access, source } of listeners) {
    if (access.identity?.name === 'use_subject_as_username') {
      if (access.usernameAsClientId) throw problemAt(access.identity, SUBJECT_MATTERS)
      draft.note(access.identity, 'use_subject_as_username: the username is now the CN, and not the whole subject')
    }
    if (admitsAnyName(access)) {
      const message = `port ${source.port} took any username unchecked; now a client there must give none${passwordFile ? ', or one from the password file' : ''}`
      draft.remark(message, source.opened)
    }
  }
  const anonymous = namesOf(listeners.filter(({ access }) => access.anonymous))
  return {
    anonymous: anonymous.length > 0 ? { listener: anonymous } : undefined,
    certificate: identity && { username: 'CN' },
    passwordFile: passwordFile?.value,
  }
}

function allowsEmptyId(listeners: Taken[], draft: Draft): boolean {
  const settings = listeners.map(({ source }) => last(source.settings, 'allow_zero_length_clientid'))
  const refusing = settings.filter((setting) => flagOf(setting) === false)
  if (refusing.length < settings.length) {
    draft.note(refusing[0], 'allow_zero_length_clientid false now holds for all listeners')
  }
  return refusing.length === 0
}

export function policyOf(taken: Taken[], original: Original, draft: Draft): Policy {
  const first = taken[0]?.access
  if (first && taken.every(({ access }) => isSameAccess(first, access))) {
    const sections = sharedWithBroker(first, taken, draft)
    return {
      listeners: taken,
      atBroker: first,
      allowsEmptyId: allowsEmptyId(taken, draft),
      checksPrefix: false,
      sections,
    }
  }

  // The broker cannot keep per_listener_settings: it stores the port with each session and retained message, and refuses
  // everything to those whose port is gone.
  for (const { source, access } of taken) if (admitsNobody(access)) leftOut(source, NOBODY, draft)
  const listeners = taken.filter(({ access }) => !admitsNobody(access))
  requireSome(listeners, draft)
  const auth = authOf(listeners, draft)
  const acl = aclOf(listeners, original, draft)
  const emptyId = allowsEmptyId(listeners, draft)

  const hasPasswords = listeners.some(({ access }) => access.passwordFile)
  const certificateOnly = hasPasswords ? namesOf(listeners.filter(({ access }) => access.identity)) : []
  const usernameAsClientId = namesOf(listeners.filter(({ access }) => access.usernameAsClientId))
  // Mosquitto checks the id that the client sent, which the broker no longer sees once the hook has replaced it.
  const replacesIds = usernameAsClientId.length > 0
  const options = {
    certificateOnly,
    usernameAsClientId,
    clientIdPrefix: replacesIds ? last(original.general, 'clientid_prefixes')?.value : undefined,
    refuseEmptyId: (replacesIds && !emptyId) || undefined,
  }
  const needsHook = replacesIds || certificateOnly.length > 0
  if (needsHook) draft.files.push({ name: LOGIN_HOOK_FILE, text: LOGIN_HOOK })
  const hooks = needsHook ? [{ module: `./${LOGIN_HOOK_FILE}`, options }] : undefined
  return {
    listeners,
    atBroker: undefined,
    allowsEmptyId: emptyId,
    checksPrefix: replacesIds,
    sections: { auth, acl, hooks },
  }
}
