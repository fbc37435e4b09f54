import type { ComponentChildren } from 'preact'
import { useErrorBoundary, useLayoutEffect, useRef } from 'preact/hooks'
import type { Info } from '../admin/api-types.ts'
import { counted } from '../runtime/text/quantities.ts'
import { token } from './data/api.ts'
import { type Contact, contact, info, signOut, stats } from './data/contact.ts'
import { formatClock, sentence } from './data/format.ts'
import { linkTo, type Parameters, route } from './data/route.ts'
import { useStore } from './data/store.ts'
import { switchTheme, theme } from './data/theme.ts'
import { Empty } from './parts/controls.tsx'
import { Icon } from './parts/icon.tsx'
import { PublishButton, PublishDialog } from './parts/publish-dialog.tsx'
import { plain, Text } from './parts/text.tsx'
import { Vitals } from './parts/vitals.tsx'
import { Bans } from './views/bans.tsx'
import { Clients } from './views/clients.tsx'
import { Devices } from './views/devices.tsx'
import { Explain } from './views/explain.tsx'
import { Overview } from './views/overview.tsx'
import { Refusals } from './views/refusals.tsx'
import { SignIn } from './views/sign-in.tsx'
import { Tenants } from './views/tenants.tsx'
import { Timeline } from './views/timeline.tsx'
import { Topics } from './views/topics.tsx'
import { Traffic } from './views/traffic.tsx'

const VIEWS = [
  { name: 'overview', title: 'Overview', View: Overview },
  { name: 'devices', title: 'Devices', View: Devices },
  { name: 'timeline', title: 'Timeline', View: Timeline },
  { name: 'clients', title: 'Clients', View: Clients },
  { name: 'tenants', title: 'Tenants', View: Tenants },
  { name: 'traffic', title: 'Traffic', View: Traffic },
  { name: 'topics', title: 'Topics', View: Topics },
  { name: 'refusals', title: 'Refusals', View: Refusals },
  { name: 'bans', title: 'Bans', View: Bans },
  { name: 'explain', title: 'Explain', View: Explain },
] as const

function viewsFor(policy: Info | undefined) {
  if (policy?.caller.tenant !== undefined) {
    return VIEWS.map((view) => (view.name === 'tenants' ? { ...view, title: 'Usage' } : view))
  }
  // A hook can give clients a tenant too.
  const mayHaveTenants = !policy || policy.tenants || policy.hooks.length > 0
  return VIEWS.filter((view) => mayHaveTenants || view.name !== 'tenants')
}

/** Going back to a view finds its filters as they were. */
const lastParameters = new Map<string, Parameters>()

function Policy() {
  const policy = useStore(info)
  if (!policy) return null
  const { auth, tenants, acl, hooks } = policy
  const parts = [
    auth && 'auth',
    tenants && 'tenants',
    acl !== 'off' && (acl === 'shadow' ? 'ACL in shadow' : 'ACL'),
    hooks.length > 0 && counted(hooks.length, 'hook'),
  ]
  return (
    <span class="policy" title={plain(hooks.join(', '))}>
      {parts.filter(Boolean).join(' · ') || 'no policy'}
    </span>
  )
}

/** For a token that cannot do everything, so that a missing control is no riddle. */
function Access() {
  const caller = useStore(info)?.caller
  if (!caller || (caller.role === 'operator' && caller.tenant === undefined)) return null
  return (
    <span class="tag" title={`Signed in with the token ${plain(caller.name)}`}>
      <Text value={[caller.tenant, caller.role].filter(Boolean).join(' · ')} />
    </span>
  )
}

function Health({ state }: { state: Contact }) {
  const isDraining = useStore(stats)?.draining
  if (state.name === 'unreachable') return <span class="state rejected">Unreachable</span>
  if (state.name !== 'live') return null
  return isDraining ? <span class="state retrying">Draining</span> : <span class="state live">Connected</span>
}

function Masthead({ state, children }: { state: Contact; children: ComponentChildren }) {
  const other = useStore(theme) === 'dark' ? 'light' : 'dark'
  const version = useStore(info)?.version
  const hasToken = useStore(token) !== null
  return (
    <header class="masthead">
      <span class="brand">
        <img src="icon.svg" alt="" width="20" height="20" />
        mproxy <small>{version}</small>
      </span>
      {children}
      <div class="actions">
        <Policy />
        {state.name !== 'needs-token' && <Access />}
        <Health state={state} />
        {state.name === 'live' && <PublishButton />}
        {hasToken && state.name !== 'needs-token' && (
          <button type="button" class="quiet" onClick={signOut}>
            Sign out
          </button>
        )}
        <button type="button" class="quiet square" aria-label={`Switch to the ${other} theme`} onClick={switchTheme}>
          <Icon name={other} />
        </button>
      </div>
    </header>
  )
}

/** A defect in one view leaves the others usable. */
function Guarded({ children }: { children: ComponentChildren }) {
  const [error] = useErrorBoundary(reportError)
  return error ? <Empty title="This view failed">{plain(String(error))}</Empty> : children
}

export function App() {
  const state = useStore(contact)
  const { view, parameters } = useStore(route)
  const views = viewsFor(useStore(info))
  const { name, title, View } = views.find((candidate) => candidate.name === view) ?? VIEWS[0]
  const main = useRef<HTMLElement>(null)
  const isOpen = state.name === 'live' || state.name === 'unreachable'
  lastParameters.set(name, { ...parameters, at: undefined })

  useLayoutEffect(() => {
    document.title = `${title} · mproxy · ${location.host}`
  }, [title])

  // A link inside a view goes with that view, and would leave the focus nowhere.
  useLayoutEffect(() => {
    if (document.activeElement === document.body && lastParameters.size > 1) main.current?.focus()
  }, [name])

  return (
    <div class="app">
      <Masthead state={state}>
        {isOpen && (
          <nav aria-label="Views">
            {views
              .filter((item) => item.name !== 'timeline')
              .map((item) => (
                <a
                  key={item.name}
                  href={linkTo(item.name, lastParameters.get(item.name))}
                  aria-current={item.name === (name === 'timeline' ? 'devices' : name) ? 'page' : undefined}
                >
                  {item.title}
                </a>
              ))}
          </nav>
        )}
      </Masthead>
      {state.name === 'unreachable' && (
        <p class="banner" role="alert">
          <b>The proxy has not answered since {formatClock(state.since)}.</b> What you see is from before. The page
          keeps trying.
        </p>
      )}
      {isOpen && <Vitals />}
      <main ref={main} tabIndex={-1}>
        {state.name === 'needs-token' && <SignIn attempt={state} />}
        {state.name === 'forbidden' && (
          <div class="card gate" role="alert">
            <h1>The API is closed to this page</h1>
            <p>
              <Text value={sentence(state.reason)} />
            </p>
          </div>
        )}
        {isOpen && (
          <Guarded key={name}>
            <h1 class="hidden">{title}</h1>
            <View parameters={parameters} />
          </Guarded>
        )}
      </main>
      {isOpen && <PublishDialog />}
    </div>
  )
}
