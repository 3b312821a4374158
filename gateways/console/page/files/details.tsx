import { useEffect, useRef } from 'preact/hooks'
import type { DeletionView, FileView, VaultView } from '../../api.ts'
import { showDialog } from '../dialog.tsx'
import { nameOf, shortUser, sizeText } from '../format.ts'
import { change, download, useCall } from '../gateway.ts'
import { Icon } from '../icon.tsx'
import { NewLink } from '../links.tsx'
import { Survival } from '../network/survival.tsx'
import { Await, Badge, Button, Name, Note, When } from '../parts.tsx'
import { go, hrefOf, type Route } from '../route.ts'
import { toast } from '../toasts.tsx'
import { Delete } from './dialogs.tsx'
import { Preview } from './preview.tsx'
import { iconOf } from './rows.tsx'

const detailsEveryMs = 10_000

interface Props {
  vault: VaultView
  path: string
  here: Route
  user: string | undefined
}

function VersionRow({ vault, version, user }: Pick<Props, 'vault' | 'user'> & { version: FileView | DeletionView }) {
  const at = { vault: vault.id, path: version.path, version: version.version }
  const restore = () => change('restore', at).then(() => toast(`Version ${at.version} restored`))
  return (
    <li>
      <div>
        <span>
          {version.kind === 'deletion' ? 'Deleted' : `Version ${at.version}`}{' '}
          {version.kind !== 'deletion' && version.current && <Badge tone="good">Current</Badge>}
        </span>
        <small title={version.author}>
          <When timeMs={version.storedMs} />
          {version.kind === 'file' && ` · ${sizeText(version.size)}`}
          {version.author !== user && ` · ${shortUser(version.author)}`}
        </small>
      </div>
      {version.kind !== 'deletion' && !version.current && (
        <span class="actions">
          {version.kind === 'file' && (
            <Button
              icon="download"
              label={`Download version ${at.version}`}
              look="quiet"
              onPress={() => download(at)}
            />
          )}
          {vault.role !== 'reader' && <Button icon="restore" label="Restore" look="small" onPress={restore} />}
        </span>
      )}
    </li>
  )
}

function Current({ vault, file, here }: Pick<Props, 'vault' | 'here'> & { file: FileView }) {
  const at = { vault: vault.id, path: file.path, version: file.version }
  const whereabouts = useCall('locate', at, detailsEveryMs)
  const confirm = () => showDialog(<Delete vault={vault} path={file.path} folder={false} />)
  return (
    <>
      <div class="actions">
        <Button icon="download" label="Download" look="primary" onPress={() => download(at)} />
        <Button icon="link" label="Make a link" onPress={() => showDialog(<NewLink file={at} />)} />
        {vault.role !== 'reader' && <Button icon="trash" label="Delete" look="quiet" onPress={confirm} />}
      </div>
      <Preview vault={vault.id} file={file} />
      <section>
        <h3>
          Pieces <a href={hrefOf({ ...here, tab: 'network' })}>Show on the network</a>
        </h3>
        <Await loaded={whereabouts} rows={2}>
          {(found) => <Survival whereabouts={found} k={vault.k} maxSegments={1} />}
        </Await>
      </section>
    </>
  )
}

export function Details({ vault, path, here, user }: Props) {
  const history = useCall('versions', { vault: vault.id, path }, detailsEveryMs)
  const newest = history.value?.versions[0]
  const heading = useRef<HTMLHeadingElement>(null)
  const close = () => {
    const row = document.querySelector<HTMLElement>('.rows [aria-current=true] a')
    go({ ...here, file: undefined })
    requestAnimationFrame(() => row?.focus())
  }
  useEffect(() => heading.current?.focus(), [])
  useEffect(() => {
    const onKey = ({ key }: KeyboardEvent) => key === 'Escape' && !document.querySelector('dialog') && close()
    addEventListener('keydown', onKey)
    return () => removeEventListener('keydown', onKey)
  }, [here])
  return (
    <aside class="details" aria-label="File details">
      <header>
        <span class="emblem">
          <Icon name={newest ? iconOf(newest) : 'file'} />
        </span>
        <div>
          <h2 ref={heading} tabIndex={-1}>
            <Name text={nameOf(path)} />
          </h2>
          {newest?.kind === 'file' && (
            <small>
              {sizeText(newest.size)} · modified <When timeMs={newest.modifiedMs} />
            </small>
          )}
        </div>
        <Button icon="close" label="Close details" look="quiet" onPress={close} />
      </header>
      <Await loaded={history}>
        {({ versions, more }) => (
          <>
            {newest?.kind === 'file' && <Current vault={vault} file={newest} here={here} />}
            {newest?.kind === 'link' && (
              <Note>
                A symbolic link to <Name text={newest.target ?? ''} />
              </Note>
            )}
            {newest?.kind === 'deletion' && <Note>This file was deleted. Its earlier versions are below.</Note>}
            {newest ? (
              <section>
                <h3>Versions</h3>
                <ul class="items" aria-label="Versions">
                  {versions.map((version) => (
                    <VersionRow key={version.version} vault={vault} version={version} user={user} />
                  ))}
                </ul>
                {more && (
                  <small>
                    <code>strew versions</code> lists the older ones.
                  </small>
                )}
              </section>
            ) : (
              <Note>The vault has no such file.</Note>
            )}
          </>
        )}
      </Await>
    </aside>
  )
}
