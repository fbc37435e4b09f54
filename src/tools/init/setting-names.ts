// The settings of Mosquitto 1.6, 2.0 and 2.1, by what they apply to.
const names = (text: string): ReadonlySet<string> => new Set(text.trim().split(/\s+/))

/** These apply to one listener with `per_listener_settings true`, and otherwise to all. */
export const SECURITY = names(
  'acl_file allow_anonymous allow_zero_length_clientid auto_id_prefix password_file psk_file',
)

/** Settings of a listener that work as well on the broker's listener behind it. */
export const BROKER_LISTENER = names(`
  accept_protocol_versions listener_auto_id_prefix max_connections max_qos max_topic_alias max_topic_alias_broker
  maximum_qos mount_point`)

export const LISTENER = names(`
  ${[...BROKER_LISTENER].join(' ')}
  bind_interface cafile capath certfile ciphers ciphers_tls1.3 crlfile dhparamfile disable_client_cert_date_checks
  enable_proxy_protocol http_dir keyfile listener_allow_anonymous protocol proxy_protocol_v2_require_tls psk_hint
  require_certificate socket_domain tls_engine tls_engine_kpass_sha1 tls_keyform tls_version use_identity_as_username
  use_subject_as_username use_username_as_clientid websockets_origin`)

/** Outside any `listener`, each of these starts the default listener, unless it has its default value. */
export const STARTS_DEFAULT_LISTENER = names(`
  bind_interface cafile capath certfile ciphers ciphers_tls1.3 crlfile dhparamfile keyfile max_connections max_qos
  maximum_qos mount_point password_file protocol psk_file psk_hint require_certificate socket_domain tls_engine
  use_identity_as_username use_subject_as_username use_username_as_clientid`)

/** Beside all whose names start with `bridge_`. */
export const BRIDGE = names(`
  address addresses cleansession clientid idle_timeout keepalive_interval local_cleansession local_clientid
  local_password local_username notification_topic notifications notifications_local_only password remote_clientid
  remote_password remote_username restart_timeout round_robin start_type threshold topic try_private username`)

export const GENERAL = names(`
  allow_duplicate_messages autosave_interval autosave_on_changes check_retain_source clientid_prefixes
  connection_messages enable_control_api global_max_clients global_max_connections log_dest log_facility log_timestamp
  log_timestamp_format log_type max_inflight_bytes max_inflight_messages max_keepalive max_packet_size max_queued_bytes
  max_queued_messages memory_limit message_size_limit packet_buffer_size persistence persistence_file
  persistence_location persistent_client_expiration pid_file queue_qos0_messages retain_available retain_expiry_interval
  retained_persistence retry_interval set_tcp_nodelay store_clean_interval sys_interval upgrade_outgoing_qos user
  websockets_headers_size websockets_log_level ffdc_output max_log_entries trace_level trace_output`)

export const PLUGIN = names('auth_plugin global_plugin plugin plugin_load')
export const SECRET = names('bridge_psk local_password password remote_password')
export const BROKER_PATH = names('bridge_cafile bridge_capath bridge_certfile bridge_keyfile pid_file')

export const ALL = [
  ...[SECURITY, LISTENER, BRIDGE, GENERAL, PLUGIN].flatMap((set) => [...set]),
  ...names('bind_address connection include_dir listener per_listener_settings port'),
]
