import { useState } from 'preact/hooks'
import type { AtVersion, LinkView, VaultView } from '../api.ts'
import { Dialog } from './dialog.tsx'
import { nameOf } from './format.ts'
import { change, useCall } from './gateway.ts'
import { Icon } from './icon.tsx'
import { Await, Badge, Button, CopyButton, Empty, Name, Note, When } from './parts.tsx'
import { toast } from './toasts.tsx'

const linksEveryMs = 10_000
const lifetimeHours = { '1 hour': 1, '1 day': 24, '7 days': 168, '30 days': 720 }

const isLocal = ['localhost', '127.0.0.1', '[::1]'].includes(location.hostname)

export function NewLink({ file }: { file: AtVersion }) {
  const [made, setMade] = useState<{ url: string; expiresMs: number; once: boolean }>()
  const create = async ({ hours, once }: Record<string, string>) => {
    const terms = { lifetimeMs: Number(hours) * 3_600_000, once: once !== undefined }
    const { path, expiresMs } = await change('createLink', { ...file, ...terms })
    setMade({ url: location.origin + path, expiresMs, once: terms.once })
    return 'stay'
  }
  const title = (
    <>
      Link to <Name text={nameOf(file.path)} />
    </>
  )
  return (
    <Dialog title={title} action={made ? 'Done' : 'Make link'} onSubmit={made ? undefined : create}>
      {made ? (
        <>
          <div class="inline">
            <input readOnly value={made.url} aria-label="The link" onFocus={(event) => event.currentTarget.select()} />
            <CopyButton text={made.url} label="Copy" />
          </div>
          <p role="status">
            It {made.once && 'works once, and '}expires <When timeMs={made.expiresMs} />. Copy it now: it is not shown
            again.
          </p>
        </>
      ) : (
        <>
          <p>Anyone with the link can download this version while the gateway runs.</p>
          <fieldset class="choices">
            <legend>Expires after</legend>
            {Object.entries(lifetimeHours).map(([label, hours]) => (
              <label key={hours}>
                <input type="radio" name="hours" value={hours} defaultChecked={hours === 24} />
                {label}
              </label>
            ))}
          </fieldset>
          <label class="tick">
            <input type="checkbox" name="once" /> Works only once
          </label>
        </>
      )}
      {isLocal && <Note>The link points to {location.hostname}, so it works only on this machine.</Note>}
    </Dialog>
  )
}

function LinkRow({ link: { id, path, version, once, usedMs, expiresMs } }: { link: LinkView }) {
  const withdraw = () => change('withdrawLink', { id }).then(() => toast(usedMs ? 'Link cleared' : 'Link withdrawn'))
  return (
    <li>
      <span class="emblem">
        <Icon name="link" />
      </span>
      <div>
        <Name text={path} />
        <small>
          Version {version} · {usedMs ? 'used' : 'expires'} <When timeMs={usedMs ?? expiresMs} />{' '}
          {once && <Badge tone={usedMs ? 'plain' : 'good'}>{usedMs ? 'Used' : 'Works once'}</Badge>}
        </small>
      </div>
      <Button label={usedMs ? 'Clear' : 'Withdraw'} look="small" onPress={withdraw} />
    </li>
  )
}

export function Links({ vault }: { vault: VaultView }) {
  return (
    <section class="pane measured">
      <Await loaded={useCall('links', { vault: vault.id }, linksEveryMs)} rows={3}>
        {(links) =>
          links.length === 0 ? (
            <Empty icon="link" title="No download links">
              <p>Choose a file to make a link that expires or works once. Whoever gets it needs no account.</p>
            </Empty>
          ) : (
            <ul class="card items" aria-label="Links">
              {links.map((link) => (
                <LinkRow key={link.id} link={link} />
              ))}
            </ul>
          )
        }
      </Await>
    </section>
  )
}
