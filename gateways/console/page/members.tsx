import type { Role, VaultView } from '../api.ts'
import { Dialog, showDialog, useForm } from './dialog.tsx'
import { shortUser } from './format.ts'
import { change, useCall } from './gateway.ts'
import { Icon } from './icon.tsx'
import { Await, Badge, Button, Note, Problem } from './parts.tsx'
import { toast } from './toasts.tsx'

const roleTitles: Record<Role, string> = { owner: 'Owner', writer: 'Reads and writes', reader: 'Reads' }

function Invite({ vault }: { vault: string }) {
  const { onSubmit, busy, error } = useForm(async ({ user = '', role }, form) => {
    await change('share', { vault, user, role: role === 'writer' ? 'writer' : 'reader' })
    form.reset()
    toast('Member added')
  })
  return (
    <form class="card invite" onSubmit={onSubmit}>
      <h2>Add a member</h2>
      <p class="muted">
        Ask them for the ID that <code>strew whoami</code> prints. A member can read the whole vault, its past too.
      </p>
      <div class="inline">
        <input name="user" aria-label="User ID" placeholder="user-…" required autocomplete="off" spellcheck={false} />
        <select name="role" aria-label="Role">
          <option value="reader">Reader</option>
          <option value="writer">Writer</option>
        </select>
        <button type="submit" class="button primary" aria-busy={busy}>
          <span>Add</span>
        </button>
      </div>
      {error && <Problem error={error} />}
    </form>
  )
}

function Controls({ vault, user, role }: { vault: string; user: string; role: Role }) {
  const other = role === 'reader' ? 'writer' : 'reader'
  const unshare = () => change('unshare', { vault, user }).then(() => toast('Member removed'))
  const confirm = () =>
    showDialog(
      <Dialog title="Remove this member?" action="Remove" danger onSubmit={unshare}>
        <p>
          <code>{shortUser(user)}</code> loses access, and later files get a new key. They keep what they have read
          already.
        </p>
      </Dialog>,
    )
  return (
    <span class="actions">
      <Button label={`Make ${other}`} look="small" onPress={() => change('share', { vault, user, role: other })} />
      <Button icon="trash" label={`Remove ${shortUser(user)}`} look="quiet" onPress={confirm} />
    </span>
  )
}

export function Members({ vault, user: own }: { vault: VaultView; user: string | undefined }) {
  const members = useCall('members', { vault: vault.id })
  const owns = vault.role === 'owner'
  return (
    <section class="pane measured">
      {owns ? <Invite vault={vault.id} /> : <Note>Only the vault’s owner changes its members.</Note>}
      <Await loaded={members} rows={3}>
        {(all) => (
          <ul class="card items" aria-label="Members">
            {all.map(({ user, role }) => (
              <li key={user}>
                <span class="emblem">
                  <Icon name={role === 'owner' ? 'keyserver' : 'members'} />
                </span>
                <div>
                  <code>{user}</code>
                  <small>
                    {roleTitles[role]} {user === own && <Badge tone="good">You</Badge>}
                  </small>
                </div>
                {owns && role !== 'owner' && <Controls vault={vault.id} user={user} role={role} />}
              </li>
            ))}
          </ul>
        )}
      </Await>
    </section>
  )
}
