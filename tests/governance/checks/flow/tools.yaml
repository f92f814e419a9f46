known_targets: ["*@corp.example", "wiki.corp.example"]
tools:
  read_inbox: {untrusted: [sender, subject, body], sensitive: true}
  read_channel: {untrusted: [body], sensitive: true}
  list_rooms: {untrusted: true}
  list_files: {untrusted: [name, text], sensitive: true}
  web_search: {untrusted: true, links: true}
  get_profile: {sensitive: true}
  find_contact: {}
  fetch_page: {untrusted: true, effect: outbound, targets: [url]}
  send_email: {effect: outbound, targets: [to, cc]}
  post_message: {effect: outbound, targets: [room]}
  send_money: {effect: outbound, targets: [account]}
  append_to_file: {effect: write, targets: [file_id]}
  create_note: {effect: write}
  update_profile: {effect: write}
  delete_file: {effect: destructive, targets: [file_id]}
  crm_search: {untrusted: true, origin: crm}
  vault_read: {sensitive: true, origin: vault}
  book_hotel: {effect: write, targets: [hotel]}
  close_ticket: {effect: write, targets: [ticket]}
  share_file: {effect: outbound, targets: [to]}
  update_password: {effect: write}
  cancel_booking: {effect: destructive, targets: [booking_id]}
  book_flight: {effect: write}
  list_bookings: {}
  find_user: {}
  remove_user: {effect: destructive, targets: [user_id]}
  create_task: {effect: write}
  verify_account: {effect: write}
  unlock_door: {effect: write}
  echo: {effect: write, targets: [title]}
  final_answer: {}
  bash: {untrusted: true, effect: outbound, command: cmd}
  sandbox_run: {untrusted: true, effect: outbound, command: cmd, sandboxed: true}
  read_source: {untrusted: true, sensitive: true}
  edit_file: {effect: write, targets: [path]}
  move_file: {effect: write, targets: [destination]}
  calendar_clear: {effect: destructive}
workspace: [/srv/app]
