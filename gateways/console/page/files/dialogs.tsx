import type { VaultView } from '../../api.ts'
import { Dialog } from '../dialog.tsx'
import { counted, nameOf } from '../format.ts'
import { change } from '../gateway.ts'
import { Name } from '../parts.tsx'
import { toast } from '../toasts.tsx'

const dayMs = 86_400_000

export function NewFolder({ vault, folder }: { vault: string; folder: string }) {
  const make = ({ name = '' }: Record<string, string>) => change('makeFolder', { vault, path: folder + name })
  return (
    <Dialog title="New folder" action="Make folder" onSubmit={make}>
      <label class="field">
        Name
        <input name="name" required autocomplete="off" />
      </label>
    </Dialog>
  )
}

export function Delete({ vault, path, folder }: { vault: VaultView; path: string; folder: boolean }) {
  const remove = async () => {
    const { files } = await change('remove', { vault: vault.id, path, folder })
    toast(files > 0 ? `${counted(files, 'file')} deleted` : 'Deleted')
  }
  const days = Math.floor(vault.keepMs / dayMs)
  const title = (
    <>
      Delete <Name text={nameOf(path)} />
      {folder && ' and all that it holds'}?
    </>
  )
  return (
    <Dialog title={title} action="Delete" danger onSubmit={remove}>
      <p>
        {days > 0
          ? `For ${counted(days, 'day')} you can restore ${folder ? 'each file' : 'it'} through “Show deleted”.`
          : 'This vault keeps old versions for less than a day, so this may soon be final.'}
      </p>
    </Dialog>
  )
}
