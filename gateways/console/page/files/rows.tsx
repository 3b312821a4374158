import type { TargetedKeyboardEvent } from 'preact'
import type { Entry, VaultView } from '../../api.ts'
import { showDialog } from '../dialog.tsx'
import { extensionOf, nameOf, parentOf, sizeText, visible } from '../format.ts'
import { download } from '../gateway.ts'
import { Icon, type IconName } from '../icon.tsx'
import { Badge, Button, Name, When } from '../parts.tsx'
import { hrefOf, type Route } from '../route.ts'
import { Delete } from './dialogs.tsx'

const families: [IconName, RegExp][] = [
  ['image', /^(png|jpe?g|gif|webp|avif|svg|heic|tiff?|dng)$/],
  ['media', /^(mp[34]|mov|mkv|webm|wav|flac|ogg)$/],
  ['archive', /^(zip|tar|t?gz|xz|zst|7z|bz2)$/],
  ['text', /^(txt|md|pdf|csv|tsv|json|log|docx?|od[ts]|xlsx?|html?)$/],
]

export function iconOf({ kind, path }: Entry): IconName {
  if (kind === 'folder' || kind === 'link') return kind
  return families.find(([, extensions]) => extensions.test(extensionOf(path)))?.[0] ?? 'file'
}

function moveFocus(event: TargetedKeyboardEvent<HTMLTableElement>): void {
  const links = [...event.currentTarget.querySelectorAll<HTMLElement>('tbody a')]
  const at = links.findIndex((link) => link.closest('tr')?.contains(document.activeElement))
  const to = { ArrowDown: at + 1, ArrowUp: at - 1, Home: 0, End: links.length - 1 }[event.key]
  if (to === undefined || event.altKey) return
  event.preventDefault()
  links[to]?.focus()
}

function Row({ entry, vault, here }: { entry: Entry; vault: VaultView; here: Route }) {
  const { kind, path } = entry
  const isFolder = kind === 'folder'
  const name = path === here.folder && !here.search ? '' : nameOf(path)
  const confirm = () => showDialog(<Delete vault={vault} path={path} folder={isFolder} />)
  return (
    <tr class={kind} aria-current={!isFolder && path === here.file}>
      <td>
        <a href={hrefOf(isFolder ? { vault: vault.id, folder: path } : { ...here, file: path })} title={visible(path)}>
          <Icon name={iconOf(entry)} />
          <Name text={name} />
          {kind === 'deletion' && <Badge>Deleted</Badge>}
          {here.search && parentOf(path) && (
            <small>
              <Name text={parentOf(path)} />
            </small>
          )}
        </a>
      </td>
      <td class="size">{kind === 'file' && sizeText(entry.size)}</td>
      <td class="time">{!isFolder && <When timeMs={kind === 'deletion' ? entry.storedMs : entry.modifiedMs} />}</td>
      <td class="tools">
        <span class="actions">
          {kind === 'file' && (
            <Button
              icon="download"
              label={`Download ${visible(name)}`}
              look="quiet"
              onPress={() => download({ vault: vault.id, path, version: entry.version })}
            />
          )}
          {kind !== 'deletion' && vault.role !== 'reader' && (
            <Button icon="trash" label={`Delete ${visible(name)}`} look="quiet" onPress={confirm} />
          )}
        </span>
      </td>
    </tr>
  )
}

export function Rows({ entries, vault, here }: { entries: Entry[]; vault: VaultView; here: Route }) {
  return (
    <table class="rows" aria-label="Files" onKeyDown={moveFocus}>
      <thead>
        <tr>
          <th>Name</th>
          <th class="size">Size</th>
          <th class="time">Modified</th>
          <th class="tools" aria-label="Actions" />
        </tr>
      </thead>
      <tbody>
        {entries.map((entry) => (
          <Row key={entry.path} entry={entry} vault={vault} here={here} />
        ))}
      </tbody>
    </table>
  )
}
