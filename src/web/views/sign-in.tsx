import { useLayoutEffect, useRef } from 'preact/hooks'
import { signIn } from '../data/contact.ts'

export function SignIn({ attempt }: { attempt: { wasWrong: boolean } }) {
  const input = useRef<HTMLInputElement>(null)
  useLayoutEffect(() => {
    input.current?.focus()
    input.current?.select()
  }, [attempt])

  function submit(event: Event): void {
    event.preventDefault()
    signIn(input.current?.value.trim() ?? '')
  }

  return (
    <form class="card gate" onSubmit={submit}>
      <h1>This proxy asks for its token</h1>
      <p>
        It is <code>admin.token</code> in the config, or one of <code>admin.tokens</code>. The page keeps it until you
        close this tab.
      </p>
      <label class="field">
        Admin token
        <input ref={input} type="password" required autocomplete="off" aria-invalid={attempt.wasWrong} />
      </label>
      {attempt.wasWrong && (
        <p role="alert" class="bad">
          The proxy did not accept that token.
        </p>
      )}
      <button type="submit" class="primary">
        Sign in
      </button>
    </form>
  )
}
