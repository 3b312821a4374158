import { Dialog } from './dialog.tsx'
import { change } from './gateway.ts'
import { go } from './route.ts'

function Count({ name, label, value }: { name: string; label: string; value: number }) {
  return <input type="number" name={name} aria-label={label} defaultValue={String(value)} min="1" required />
}

export function NewVault() {
  const create = async ({ name = '', k, n, t, m }: Record<string, string>) => {
    const code = { k: Number(k), n: Number(n), t: Number(t), m: Number(m) }
    go({ vault: (await change('createVault', { name: name.trim(), ...code })).id })
  }
  return (
    <Dialog title="New vault" action="Make vault" onSubmit={create}>
      <label class="field">
        Name
        <input name="name" required autocomplete="off" spellcheck={false} />
        <small>S3 tools see it as a bucket. Most of them want lower-case letters, digits and hyphens.</small>
      </label>
      <details>
        <summary>Redundancy</summary>
        <p class="sentence">
          Any <Count name="k" label="Pieces needed" value={4} /> of <Count name="n" label="Pieces stored" value={8} />
          pieces rebuild a file.
        </p>
        <p class="sentence">
          Any <Count name="t" label="Key servers needed" value={3} /> of{' '}
          <Count name="m" label="Key servers" value={5} />
          key servers open it.
        </p>
      </details>
    </Dialog>
  )
}
