import type { TargetedDragEvent } from 'preact'
import { useEffect, useRef, useState } from 'preact/hooks'
import type { VaultView } from '../../api.ts'
import { showDialog } from '../dialog.tsx'
import { counted, nameOf } from '../format.ts'
import { call, useLoaded } from '../gateway.ts'
import { Icon } from '../icon.tsx'
import { Await, Button, Empty, Name } from '../parts.tsx'
import { go, hrefOf, type Route } from '../route.ts'
import { Details } from './details.tsx'
import { NewFolder } from './dialogs.tsx'
import { dropped } from './dropped.ts'
import { inReadingOrder, searchVault } from './listing.ts'
import { Rows } from './rows.tsx'
import { SearchBox } from './search-box.tsx'
import { upload } from './uploads.ts'

const listEveryMs = 10_000

interface Props {
  vault: VaultView
  here: Route
}

function choose(vault: string, folder: string, webkitdirectory: boolean): void {
  const input = Object.assign(document.createElement('input'), { type: 'file', multiple: true, webkitdirectory })
  input.onchange = () => {
    const files = [...(input.files ?? [])]
    if (files.length > 0)
      upload(files.map((file) => ({ vault, path: folder + (file.webkitRelativePath || file.name), file })))
  }
  input.click()
}

function Crumbs({ vault, here: { folder = '', search } }: Props) {
  const folders = search ? [] : [...folder.matchAll(/\//g)].map(({ index }) => folder.slice(0, index + 1))
  return (
    <nav class="crumbs" aria-label="Folder">
      {['', ...folders].map((path) => (
        <a key={path} href={hrefOf({ vault: vault.id, folder: path })} aria-current={!search && path === folder}>
          {path && <Icon name="next" />}
          <Name text={path ? nameOf(path) : 'All files'} />
        </a>
      ))}
    </nav>
  )
}

function Nothing({ vault, here: { folder = '', search } }: Props) {
  if (search) {
    return (
      <Empty icon="search" title="No file matches">
        <p>The search looks for each word in the names of this vault’s files and folders.</p>
      </Empty>
    )
  }
  return (
    <Empty icon="folder" title={folder ? 'This folder is empty' : 'This vault is empty'}>
      {vault.role !== 'reader' && (
        <>
          <p>Drop files or folders here. They are encrypted before they leave the gateway.</p>
          <Button icon="upload" label="Choose files" onPress={() => choose(vault.id, folder, false)} />
        </>
      )}
    </Empty>
  )
}

function Pages({ vault, here, deleted }: Props & { deleted: boolean }) {
  const { folder = '', search } = here
  const [starts, setStarts] = useState<string[]>([])
  const after = starts.at(-1)
  const load = (signal: AbortSignal) =>
    search
      ? searchVault(vault.id, search, after, signal)
      : call('list', { vault: vault.id, folder, deleted, after }, signal)
  const loaded = useLoaded([after], load, search ? undefined : listEveryMs)
  const hasLoaded = loaded.value !== undefined
  useEffect(() => {
    // The link that opened this folder is gone, and the keyboard's place would go with it.
    const first = document.querySelector<HTMLElement>('.rows tbody a')
    if (document.activeElement === document.body) first?.focus({ preventScroll: true })
  }, [hasLoaded])
  const turn = (next: string[]) => {
    setStarts(next)
    document.querySelector('.pane')?.scrollTo(0, 0)
  }
  return (
    <Await loaded={loaded}>
      {({ entries, next }) => {
        const isWhole = !after && !next
        if (isWhole && entries.length === 0) return <Nothing vault={vault} here={here} />
        const count = search ? counted(entries.length, 'match', 'matches') : counted(entries.length, 'item')
        return (
          <>
            <Rows entries={isWhole && !search ? inReadingOrder(entries) : entries} vault={vault} here={here} />
            <footer class={isWhole ? 'pager' : 'pager sticky'}>
              <span role="status">{isWhole ? count : `Page ${starts.length + 1} · ${count}`}</span>
              {!isWhole && (
                <>
                  <Button
                    icon="previous"
                    label="Previous"
                    look="small"
                    disabled={!after}
                    onPress={() => turn(starts.slice(0, -1))}
                  />
                  <Button
                    icon="next"
                    label="Next"
                    look="small"
                    disabled={!next}
                    onPress={() => next && turn([...starts, next])}
                  />
                </>
              )}
            </footer>
          </>
        )
      }}
    </Await>
  )
}

export function Files({ vault, here, user }: Props & { user: string | undefined }) {
  const { folder = '', search = '', file } = here
  const [deleted, setDeleted] = useState(false)
  const [dragging, setDragging] = useState(false)
  const dragDepth = useRef(0)
  const writes = vault.role !== 'reader'
  // Each child that the pointer crosses sends its own enter and leave.
  const drag = (event: TargetedDragEvent<HTMLElement>, depth: number) => {
    if (!event.dataTransfer?.types.includes('Files')) return
    dragDepth.current = Math.max(0, depth)
    setDragging(depth > 0)
    if (event.type === 'drop' && writes) upload(dropped(event.dataTransfer, vault.id, folder))
  }
  const onSearch = (text: string) => go({ vault: vault.id, folder, search: text }, { replace: search !== '' })
  return (
    <section
      class={file ? 'files with-details' : 'files'}
      aria-label="Files"
      onDragEnter={(event) => drag(event, dragDepth.current + 1)}
      onDragLeave={(event) => drag(event, dragDepth.current - 1)}
      onDrop={(event) => drag(event, 0)}
    >
      <div class="pane browser">
        <div class="toolbar">
          <SearchBox label="Search this vault" text={search} results=".rows tbody a" onSearch={onSearch} />
          {writes && (
            <span class="actions">
              <Button
                icon="newFolder"
                label="New folder"
                look="shrinks"
                onPress={() => showDialog(<NewFolder vault={vault.id} folder={folder} />)}
              />
              <Button
                icon="uploadFolder"
                label="Upload folder"
                look="shrinks"
                onPress={() => choose(vault.id, folder, true)}
              />
              <Button
                icon="upload"
                label="Upload files"
                look="primary shrinks"
                onPress={() => choose(vault.id, folder, false)}
              />
            </span>
          )}
        </div>
        <div class="toolbar">
          <Crumbs vault={vault} here={here} />
          {!search && (
            <label class="tick muted">
              <input type="checkbox" checked={deleted} onChange={() => setDeleted(!deleted)} /> Show deleted
            </label>
          )}
        </div>
        <Pages key={JSON.stringify([folder, search, deleted])} vault={vault} here={here} deleted={deleted} />
      </div>
      {file && <Details key={file} vault={vault} path={file} here={here} user={user} />}
      {dragging && (
        <div class="drop">
          <Empty
            icon={writes ? 'upload' : 'warning'}
            title={writes ? 'Drop to upload' : 'You can only read this vault'}
          >
            {writes && (
              <p>
                into <Name text={folder ? nameOf(folder) : vault.label} />
              </p>
            )}
          </Empty>
        </div>
      )}
    </section>
  )
}
