import { render } from 'preact'
import { App } from './app.tsx'
import { useForm } from './dialog.tsx'
import { CallError } from './gateway.ts'
import { Logo } from './icon.tsx'
import { Problem } from './parts.tsx'
import { session, signInWith } from './session.ts'
import { useStore } from './store.ts'

function SignIn({ refused }: { refused: boolean }) {
  const { onSubmit, error } = useForm(async ({ address = '' }) => {
    if (!signInWith(address)) throw new CallError('invalid', 'That address has no sign-in secret. Copy all of it.')
  })
  return (
    <main class="doorway">
      <form class="card" onSubmit={onSubmit}>
        <Logo />
        <h1>{refused ? 'Sign in again' : 'Sign in to Strew'}</h1>
        <p>
          {refused && 'The gateway makes a new sign-in secret each time it starts. '}
          Open the console’s address that <code>strew gateway</code> printed, or paste it here.
        </p>
        <input
          name="address"
          type="password"
          aria-label="The console’s address"
          placeholder="http://…/-/#token=…"
          autocomplete="off"
          required
        />
        {error && <Problem error={error} />}
        <button type="submit" class="button primary">
          Sign in
        </button>
      </form>
    </main>
  )
}

function Page() {
  const { secret, refused } = useStore(session)
  return secret ? <App key={secret} /> : <SignIn refused={refused} />
}

// A file that is dropped beside the list must not replace the page.
for (const name of ['dragover', 'drop'] as const) {
  addEventListener(name, (event) => event.dataTransfer?.types.includes('Files') && event.preventDefault())
}

render(<Page />, document.body.appendChild(document.createElement('div')))
